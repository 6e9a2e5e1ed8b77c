# Without a word of the operating system, so that the simulator can run it.
flash_sources = files(
  'block_index.cpp', 'cache.cpp', 'cache_phases.cpp', 'cache_reads.cpp', 'cache_writes.cpp',
  'codec.cpp', 'context.cpp', 'destager.cpp', 'fair_share.cpp', 'footprint.cpp', 'journal.cpp',
  'journal_upkeep.cpp', 'kinship.cpp', 'log_files.cpp', 'log_format.cpp', 'log_scan.cpp',
  'patches.cpp', 'peer_link.cpp', 'peer_server.cpp', 'peer_watch.cpp', 'remote_reads.cpp',
  'replay.cpp', 'settings.cpp', 'timed_folder.cpp', 'vault.cpp', 'wire.cpp')

flash_needs = [base_dep, dependency('gnutls'), dependency('glib-2.0')]
flash_lib = static_library('flash', flash_sources, dependencies: base_dep)
flash_host_lib = static_library('flash-host',
  'host/config.cpp', 'host/file_identity.cpp', 'host/file_vault.cpp', 'host/local_folder.cpp',
  'host/socket.cpp', 'host/tls.cpp',
  dependencies: flash_needs)
flash_dep = declare_dependency(link_with: [flash_host_lib, flash_lib], dependencies: flash_needs)
