sim_lib = static_library('sim', 'simulator.cpp',
  include_directories: test_includes, dependencies: standalone_dep)
sim_dep = declare_dependency(link_with: sim_lib, include_directories: test_includes,
  dependencies: standalone_dep)

campaign_source = files('campaign.cpp')

# The real core once more, with the hooks of base/safety.h in it, on a simulated array.
simulated_core_lib = static_library('simulated-core', lun_sources, cluster_sources, volume_sources,
  'array.cpp', 'direct_access.cpp', 'hooks.cpp', 'joining.cpp', 'medium.cpp', 'model.cpp',
  'services.cpp', 'workload.cpp', 'world.cpp', campaign_source,
  cpp_args: '-DVMFS_SIMULATION', dependencies: [sim_dep, dependency('blkid'), dependency('libiscsi')])
simulated_core_dep = declare_dependency(link_with: simulated_core_lib,
  compile_args: '-DVMFS_SIMULATION', dependencies: sim_dep)

executable('vmfs-sim', 'main.cpp', dependencies: simulated_core_dep)

subdir('flash')
