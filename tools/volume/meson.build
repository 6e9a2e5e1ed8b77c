tool_libraries += static_library('volume-commands',
  'file_commands.cpp', 'member_commands.cpp', 'reports.cpp', 'transfer_commands.cpp',
  'tree_walk.cpp', 'volume_commands.cpp',
  dependencies: tool_dep)
