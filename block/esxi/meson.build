esxi_lib = static_library('esxi',
  'address.cpp', 'block_device.cpp', 'descriptor.cpp', 'directory.cpp', 'file_map.cpp',
  'free_space.cpp', 'heartbeats.cpp', 'layout.cpp', 'member.cpp', 'open_file.cpp', 'partitions.cpp',
  'paths.cpp', 'pointer_cache.cpp', 'resources.cpp', 'span.cpp', 'status.cpp', 'volume.cpp',
  dependencies: base_dep)
esxi_dep = declare_dependency(link_with: esxi_lib, dependencies: base_dep)
