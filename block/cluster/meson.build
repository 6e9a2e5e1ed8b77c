cluster_sources = files(
  'critical_section.cpp', 'disk.cpp', 'disk_lock.cpp', 'member.cpp', 'slot.cpp', 'watcher.cpp')
cluster_lib = static_library('cluster', cluster_sources, dependencies: lun_dep)
cluster_dep = declare_dependency(link_with: cluster_lib, dependencies: lun_dep)
