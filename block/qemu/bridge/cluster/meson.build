bridge_libraries += [
  lun_lib, cluster_lib, volume_lib, esxi_lib, access_lib,
  static_library('cluster-bridge', 'login.cpp', 'node.cpp', 'report.cpp', 'services.cpp',
    dependencies: [access_dep, dependency('nlohmann_json')]),
]
