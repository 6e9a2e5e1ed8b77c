vmdk_memory_folder = files('memory_folder.cpp')

test('vmdk', executable('test-vmdk',
  'chain_test.cpp', 'crash_test.cpp', 'descriptor_test.cpp', 'extent_test.cpp', vmdk_memory_folder,
  dependencies: [unit_dep, vmdk_dep]))
