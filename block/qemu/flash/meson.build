block_ss.add(gnutls, files(
  'below.c', 'drain.c', 'driver.c', 'host.c', 'identity.c', 'notes.c',
  'open.c', 'requests.c'))
blockdev_ss.add(files('qmp.c'))
system_ss.add(files('hmp.c', 'migration.c'))
