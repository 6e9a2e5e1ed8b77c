bridge_libraries += [stats_lib, static_library('bridge-stats', 'stats.cpp', dependencies: base_dep)]
