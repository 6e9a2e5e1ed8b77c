tool_libraries += static_library('tool-vmdk',
  'change.cpp', 'command.cpp', 'files.cpp', 'show.cpp', 'survey.cpp',
  dependencies: [tool_dep, vmdk_dep])
