vmdk_needs = [base_dep, dependency('libdeflate')]
vmdk_lib = static_library('vmdk',
  'ancestry.cpp', 'chain.cpp', 'create.cpp', 'descriptor.cpp', 'descriptor_edit.cpp',
  'descriptor_file.cpp', 'encoding.cpp', 'extent.cpp', 'header.cpp', 'lineage.cpp', 'link.cpp',
  'link_identity.cpp', 'link_resize.cpp', 'link_upkeep.cpp', 'paths.cpp', 'se_sparse_extent.cpp',
  'sparse_check.cpp', 'sparse_extent.cpp', 'sparse_layout.cpp', 'stream_extent.cpp',
  'stream_writer.cpp', 'table_cache.cpp', 'tabled_extent.cpp',
  dependencies: vmdk_needs)
vmdk_dep = declare_dependency(link_with: vmdk_lib, dependencies: vmdk_needs)
