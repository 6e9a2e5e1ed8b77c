# What `meson install` puts beside vmfsctl. scripts/package makes Debian packages of the same.
datadir = get_option('datadir')
docdir = datadir / 'doc/vmfs-cluster'

custom_target('manual',
  command: [find_program('/usr/bin/python3', 'python3'), files('manual.py'), vmfsctl, '@OUTDIR@'],
  depend_files: files('vmfsctl.1.in', 'vmfsctl.bash.in'),
  output: ['vmfsctl.1', 'vmfsctl', '_vmfsctl'],
  install: true,
  install_dir: [get_option('mandir') / 'man1', datadir / 'bash-completion/completions',
                datadir / 'zsh/site-functions'])

install_data('../README.md', install_dir: docdir)
install_subdir('../docs', install_dir: docdir)
install_subdir('../qapi', install_dir: docdir)

meson.add_install_script('install-qemu', get_option('bindir'), get_option('mandir'))
