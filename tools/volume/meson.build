tool_libraries += static_library('volume-commands',
  'block_list_command.cpp', 'lun_commands.cpp', 'snapshot_commands.cpp',
  'file_commands.cpp', 'member_commands.cpp', 'qualify_command.cpp', 'reports.cpp',
  'transfer_commands.cpp', 'tree_walk.cpp', 'volume_commands.cpp',
  dependencies: [tool_dep, qualify_dep])
