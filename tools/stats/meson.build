tool_libraries += static_library('tool-stats',
  'command.cpp', 'control.cpp', 'print.cpp', 'qmp_client.cpp', 'source.cpp',
  dependencies: [tool_dep, stats_dep])
