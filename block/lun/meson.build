lun_sources = files(
  'address.cpp', 'coalescer.cpp', 'device_check.cpp', 'file_path.cpp', 'finder.cpp',
  'iscsi_path.cpp', 'iscsi_session.cpp', 'lease.cpp', 'lun.cpp', 'lun_store.cpp', 'merger.cpp',
  'nexus_pool.cpp', 'offloads.cpp', 'opening.cpp', 'path_health.cpp', 'path_set.cpp',
  'patience.cpp', 'pdu_reader.cpp', 'quarantine.cpp', 'request.cpp', 'reservations.cpp',
  'retry.cpp', 'scsi.cpp', 'socket_watch.cpp', 'wire.cpp')
lun_lib = static_library('lun', lun_sources, dependencies: [base_dep, dependency('libiscsi')])
lun_dep = declare_dependency(link_with: lun_lib, dependencies: [base_dep, dependency('libiscsi')])
