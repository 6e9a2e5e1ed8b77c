# The tests link what needs nothing else of vmfsctl.
import_parts = static_library('import-parts',
  'blockdev.cpp', 'import_log.cpp', 'transfer.cpp', 'vmx.cpp',
  dependencies: [volume_dep, vmdk_dep])
import_parts_dep = declare_dependency(link_with: import_parts,
  include_directories: include_directories('..'), dependencies: [volume_dep, vmdk_dep])

tool_libraries += static_library('import',
  'destination.cpp', 'import.cpp', 'importer.cpp', 'report.cpp', 'sources.cpp', 'survey.cpp',
  dependencies: [tool_dep, import_parts_dep])
