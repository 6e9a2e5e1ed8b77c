base_needs = [dependency('fmt'), dependency('libisal'), dependency('threads')]
cpp.has_header('tl/expected.hpp', required: true)

base_lib = static_library('base',
  'bytes.cpp', 'error.cpp', 'io_vector.cpp', 'local_file.cpp', 'machine.cpp',
  'runtime.cpp', 'store.cpp',
  'sync.cpp', 'text.cpp',
  include_directories: core_includes, dependencies: base_needs)
base_dep = declare_dependency(link_with: base_lib, include_directories: core_includes,
  dependencies: base_needs)

# QEMU has coroutines of its own, and does not link these.
standalone_lib = static_library('standalone', 'fiber.cpp', 'standalone.cpp',
  dependencies: base_dep)
standalone_dep = declare_dependency(link_with: standalone_lib,
  dependencies: [base_dep, cpp.find_library('boost_context')])
