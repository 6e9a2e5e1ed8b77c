tool_libraries += static_library('mount', 'mount.cpp', 'open_files.cpp', 'operations.cpp',
  dependencies: [tool_dep, dependency('fuse3')])
