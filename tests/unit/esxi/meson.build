esxi_builder_lib = static_library('esxi-builder',
  'builder/allocation.cpp', 'builder/builder.cpp', 'builder/directories.cpp', 'builder/luns.cpp',
  'builder/sparse_store.cpp', 'builder/storage.cpp',
  include_directories: test_includes, dependencies: base_dep)
esxi_builder_dep = declare_dependency(link_with: esxi_builder_lib,
  include_directories: test_includes, dependencies: base_dep)

executable('build-vmware-volume', 'builder/main.cpp',
  dependencies: [esxi_builder_dep, standalone_dep, dependency('nlohmann_json')])

test('esxi', executable('test-esxi',
  'addressing_test.cpp', 'damage_test.cpp', 'directories_test.cpp', 'hosts_test.cpp',
  'import_test.cpp', 'span_test.cpp', 'vmx_test.cpp',
  dependencies: [unit_dep, esxi_dep, esxi_builder_dep, import_parts_dep]))
