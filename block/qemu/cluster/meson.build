block_ss.add(files('bitmaps.c', 'create.c', 'driver.c', 'locking.c', 'lookahead.c', 'monitor.c',
                   'notes.c', 'options.c', 'requests.c', 'snapshot.c'))
system_ss.add(files('hmp.c'))
