flash_site_sources = files('disk.cpp', 'machines.cpp', 'site.cpp')

# The real cache and daemon once more, with the hooks of flash/safety.h in them.
executable('flash-sim', flash_sources, flash_site_sources, campaign_source,
  'array.cpp', 'faults.cpp', 'guest.cpp', 'main.cpp', 'story.cpp',
  cpp_args: '-DVMFS_SIMULATION', dependencies: sim_dep)
