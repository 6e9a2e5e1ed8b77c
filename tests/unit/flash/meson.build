test('flash', executable('test-flash', flash_site_sources,
  'cache_test.cpp', 'format_test.cpp', 'parts_test.cpp',
  cpp_args: '-DFIXTURE="@0@"'.format(meson.current_source_dir() / 'fixture'),
  dependencies: [unit_dep, flash_dep]))
