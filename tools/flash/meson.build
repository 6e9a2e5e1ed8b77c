tool_libraries += static_library('tool-flash',
  'command.cpp', 'host_disks.cpp', 'moved_disk.cpp', 'repair.cpp', 'replay_job.cpp',
  'serve.cpp', 'status.cpp', 'storage_daemon.cpp',
  dependencies: [tool_dep, flash_dep])

install_data('vmfs-flash@.service', install_dir: 'lib/systemd/system')
