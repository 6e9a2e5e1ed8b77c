lun_lib = static_library('lun',
  'address.cpp', 'file_path.cpp', 'iscsi_path.cpp', 'lease.cpp', 'lun.cpp', 'lun_store.cpp',
  'path_set.cpp', 'reservations.cpp', 'retry.cpp', 'scsi.cpp',
  dependencies: [base_dep, dependency('libiscsi')])
lun_dep = declare_dependency(link_with: lun_lib, dependencies: [base_dep, dependency('libiscsi')])
