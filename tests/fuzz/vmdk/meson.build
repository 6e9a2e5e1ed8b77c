fuzzers += {
  'vmdk-descriptor': {'source': files('descriptor.cpp'), 'needs': [vmdk_dep]},
  'vmdk-disk': {'source': files('disk.cpp') + vmdk_memory_folder, 'needs': [vmdk_dep]},
}
