executable('vmfsctl',
  'command_line.cpp',
  'main.cpp',
  'output.cpp',
  cpp_args: '-DVMFS_VERSION="@0@"'.format(meson.project_version()),
  dependencies: [
    standalone_dep,
    dependency('CLI11'),
    dependency('nlohmann_json'),
  ],
  install: true)
