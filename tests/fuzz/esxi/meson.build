fuzzers += {
  'esxi-partitions': {'source': files('partitions.cpp'), 'needs': [esxi_dep, esxi_builder_dep]},
  'esxi-vmx': {'source': files('vmx.cpp'), 'needs': [import_parts_dep]},
  'esxi-volume': {'source': files('volume.cpp'), 'needs': [esxi_dep, esxi_builder_dep]},
}
