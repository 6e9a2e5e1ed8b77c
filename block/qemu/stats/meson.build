block_ss.add(files('filter.c'))
blockdev_ss.add(files('qmp.c'))
system_ss.add(files('hmp.c'))

# libvmfs-bridge.a is a link to a thin archive, and the linker looks for the
# members beside the link.
run_command('sh', '-ec', '''
  cd "$1"
  core=$(dirname "$(readlink libvmfs-bridge.a)")
  mkdir -p block
  for folder in base qemu stats; do ln -sfn "$core/block/$folder" "block/$folder"; done
''', 'sh', meson.project_build_root(), check: true)
