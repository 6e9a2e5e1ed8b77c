# Part of QEMU's build, which sees this folder as block/vmfs-cluster.

# scripts/setup links the archive here, from the project's own build. It is a thin
# one, whose members are found only from its real path.
vmfs_archive = run_command('realpath', '-m', meson.project_build_root() / 'libvmfs-bridge.a',
                           check: true).stdout().strip()
vmfs_bridge = declare_dependency(
  link_args: [vmfs_archive,
              '-lfmt', '-lisal', '-liscsi', '-lblkid', '-ldeflate', '-lstdc++', '-lm'])

block_ss.add(vmfs_bridge, files(
  'host.c',
))

subdir('cluster')
subdir('flash')
subdir('stats')
subdir('vmdk')
