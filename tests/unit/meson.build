unit_lib = static_library('unit', 'test.cpp',
  include_directories: test_includes, dependencies: [base_dep, dependency('cmocka')])
unit_dep = declare_dependency(link_with: unit_lib, dependencies: [sim_dep, dependency('cmocka')])

# One program for each folder of block/.
subdir('base')
subdir('esxi')
subdir('flash')
subdir('stats')
subdir('vmdk')
subdir('volume')
