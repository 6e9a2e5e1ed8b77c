bridge_libraries += [vmdk_lib, static_library('bridge-vmdk', 'open.cpp', 'plan.cpp', 'requests.cpp',
  dependencies: vmdk_dep)]
