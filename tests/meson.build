test_includes = include_directories('.')

subdir('sim')
subdir('unit')
subdir('fuzz')
subdir('bench')
