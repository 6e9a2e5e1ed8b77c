sim_lib = static_library('sim', 'simulator.cpp',
  include_directories: test_includes, dependencies: standalone_dep)
sim_dep = declare_dependency(link_with: sim_lib, include_directories: test_includes,
  dependencies: standalone_dep)
