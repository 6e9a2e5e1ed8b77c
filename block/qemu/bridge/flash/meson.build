bridge_libraries += [flash_lib, flash_host_lib,
  static_library('bridge-flash', 'home.cpp', 'node.cpp', 'report.cpp', dependencies: base_dep)]
