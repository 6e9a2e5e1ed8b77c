# Part of QEMU's build, which sees this folder as block/vmfs-cluster.

# scripts/setup links the archive here, from the project's own build.
vmfs_bridge = declare_dependency(
  link_args: [meson.project_build_root() / 'libvmfs-bridge.a',
              '-lfmt', '-lisal', '-liscsi', '-lblkid', '-ldeflate', '-lstdc++', '-lm'])

block_ss.add(vmfs_bridge, files(
  'host.c',
))

subdir('stats')
subdir('vmdk')
