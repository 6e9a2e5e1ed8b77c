test('stats', executable('test-stats',
  'histogram_test.cpp', 'miss_ratio_test.cpp', 'report_test.cpp', 'trace_test.cpp',
  dependencies: [unit_dep, stats_dep]))
