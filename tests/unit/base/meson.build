test('base', executable('test-base', 'bytes_test.cpp', 'sync_test.cpp', 'text_test.cpp',
  dependencies: unit_dep))
