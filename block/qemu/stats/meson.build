block_ss.add(files('filter.c'))
blockdev_ss.add(files('qmp.c'))
system_ss.add(files('hmp.c'))
