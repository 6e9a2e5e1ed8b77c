block_ss.add(files('driver.c', 'monitor.c'))
system_ss.add(files('hmp.c'))
