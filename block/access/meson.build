access_needs = [volume_dep, esxi_dep]
access_lib = static_library('access',  'datastore.cpp', 'own_datastore.cpp', 'vmware.cpp',
  dependencies: access_needs)
access_dep = declare_dependency(link_with: access_lib, dependencies: access_needs)
