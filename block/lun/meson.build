lun_sources = files(
  'address.cpp', 'coalescer.cpp', 'file_path.cpp', 'finder.cpp', 'iscsi_path.cpp',
  'iscsi_session.cpp', 'lease.cpp', 'lun.cpp',
  'lun_store.cpp', 'merger.cpp', 'offloads.cpp', 'path_set.cpp', 'reservations.cpp', 'retry.cpp',
  'scsi.cpp', 'wire.cpp')
lun_lib = static_library('lun', lun_sources, dependencies: [base_dep, dependency('libiscsi')])
lun_dep = declare_dependency(link_with: lun_lib, dependencies: [base_dep, dependency('libiscsi')])
