volume_sources = files(
  'allocator.cpp', 'bitmaps.cpp', 'block_commit.cpp', 'block_io.cpp', 'block_list.cpp',
  'census.cpp', 'check.cpp', 'descriptor.cpp', 'directory.cpp', 'file.cpp', 'file_locks.cpp',
  'file_space.cpp', 'file_trim.cpp', 'format.cpp', 'geometry.cpp', 'growth.cpp', 'journal.cpp',
  'layout.cpp', 'leaf_reader.cpp', 'ledger.cpp', 'mapping.cpp', 'mapping_cache.cpp', 'mount.cpp',
  'mover.cpp', 'names.cpp', 'node.cpp', 'notes.cpp', 'open_file.cpp', 'open_file_requests.cpp',
  'open_file_services.cpp', 'path.cpp', 'pointer_tree.cpp', 'probe.cpp', 'raw_device.cpp',
  'record_writer.cpp', 'recovery.cpp', 'resignature.cpp', 'scan.cpp', 'scan_files.cpp',
  'scan_trees.cpp', 'service.cpp', 'share_counts.cpp', 'sharing.cpp', 'signatures.cpp',
  'small_file.cpp', 'span.cpp', 'steward.cpp', 'superblock.cpp', 'system_file.cpp',
  'transaction.cpp', 'unlocked_file.cpp', 'usage.cpp', 'volume.cpp')
volume_needs = [cluster_dep, dependency('blkid')]
volume_lib = static_library('volume', volume_sources, dependencies: volume_needs)
volume_dep = declare_dependency(link_with: volume_lib, dependencies: volume_needs)
