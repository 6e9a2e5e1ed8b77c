# Each folder adds the library of its commands to tool_libraries.
tool_dep = declare_dependency(include_directories: include_directories('.'),
  dependencies: [standalone_dep, access_dep, dependency('nlohmann_json')])
tool_libraries = []

subdir('esxi')
subdir('flash')
subdir('mount')
subdir('stats')
subdir('vmdk')
subdir('volume')

vmfsctl = executable('vmfsctl', 'command_line.cpp', 'main.cpp', 'output.cpp', 'place.cpp', 'places.cpp',
  cpp_args: '-DVMFS_VERSION="@0@"'.format(meson.project_version()),
  link_whole: tool_libraries,
  dependencies: [tool_dep, dependency('CLI11')],
  install: true)
