project('vmfs-cluster', 'cpp',
  version: '0.1.0',
  license: 'GPL-2.0-or-later',
  meson_version: '>=1.0.0',
  default_options: ['cpp_std=gnu++20', 'warning_level=2', 'optimization=2', 'debug=false',
                    'unity=on', 'unity_size=12'])

cpp = meson.get_compiler('cpp')
# GCC 12 finds overlaps that are not there in std::string's operators.
add_project_arguments('-Wshadow', '-Wno-missing-field-initializers', '-Wno-restrict',
  language: 'cpp')

core_includes = include_directories('block')

subdir('block/base')
subdir('block/lun')
subdir('block/cluster')
subdir('block/volume')
subdir('block/qualify')
subdir('block/esxi')
subdir('block/flash')
subdir('block/stats')
subdir('block/vmdk')
subdir('block/access')
subdir('block/qemu/bridge')
subdir('tools')
subdir('packaging')
if get_option('tests')
  subdir('tests')
endif

# All that QEMU links, in one archive. block/qemu/meson.build names the same libraries.
# Only scripts/setup needs it, and meson 1.0 miscounts the unity files that go into it.
static_library('vmfs-bridge', link_whole: bridge_libraries, build_by_default: false)
