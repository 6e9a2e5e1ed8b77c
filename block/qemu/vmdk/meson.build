block_ss.add(files('create.c', 'driver.c', 'files.c', 'graph.c', 'info.c', 'io.c'))

# The linker seeks a thin archive's members beside the link to it.
run_command('sh', '-ec', '''
  [ -L "$1/libvmfs-bridge.a" ] || exit 0
  mkdir -p "$1/block"
  ln -sfn "$(dirname "$(readlink "$1/libvmfs-bridge.a")")/block/vmdk" "$1/block/vmdk"
''', 'sh', meson.project_build_root(), check: true)
