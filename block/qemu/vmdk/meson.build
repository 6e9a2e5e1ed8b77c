block_ss.add(files('create.c', 'driver.c', 'files.c', 'graph.c', 'info.c', 'io.c'))
