# The C++ side of the drivers. It sees QEMU only through ../host.h.
bridge_lib = static_library('bridge', 'alarms.cpp', 'child_store.cpp', 'qemu_runtime.cpp',
  dependencies: base_dep)

# Each folder adds its own library, and the core's that it needs.
bridge_libraries = [base_lib, bridge_lib]

subdir('cluster')
subdir('flash')
subdir('stats')
subdir('vmdk')
