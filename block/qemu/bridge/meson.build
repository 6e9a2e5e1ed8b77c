# The C++ side of the drivers. It sees QEMU only through ../host.h.
bridge_lib = static_library('bridge',
  'child_store.cpp',
  'qemu_runtime.cpp',
  dependencies: [
    base_dep,
  ])

bridge_libraries = [
  base_lib,
  bridge_lib,
]
