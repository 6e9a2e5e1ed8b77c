volume_sources = files(
  'allocator.cpp', 'block_commit.cpp', 'block_io.cpp', 'census.cpp', 'check.cpp', 'descriptor.cpp',
  'directory.cpp', 'file.cpp', 'file_locks.cpp', 'file_space.cpp', 'format.cpp', 'geometry.cpp',
  'journal.cpp', 'ledger.cpp', 'mapping.cpp', 'mapping_cache.cpp', 'mount.cpp', 'names.cpp',
  'node.cpp', 'open_file.cpp', 'open_file_requests.cpp', 'path.cpp', 'pointer_tree.cpp',
  'probe.cpp', 'recovery.cpp', 'scan.cpp', 'scan_files.cpp', 'service.cpp', 'signatures.cpp',
  'small_file.cpp', 'superblock.cpp', 'system_file.cpp', 'transaction.cpp', 'unlocked_file.cpp',
  'volume.cpp')
volume_needs = [cluster_dep, dependency('blkid')]
volume_lib = static_library('volume', volume_sources, dependencies: volume_needs)
volume_dep = declare_dependency(link_with: volume_lib, dependencies: volume_needs)
