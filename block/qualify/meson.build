qualify_lib = static_library('qualify',
  'lock_checks.cpp', 'offload_checks.cpp', 'qualify.cpp', 'scratch.cpp', 'session_checks.cpp',
  dependencies: volume_dep)
qualify_dep = declare_dependency(link_with: qualify_lib, dependencies: volume_dep)
