# Each folder adds its targets: fuzzers += {'name': {'source': files(...), 'needs': [...]}}
fuzzers = {}

subdir('esxi')
subdir('flash')
subdir('stats')
subdir('vmdk')
subdir('volume')

if get_option('fuzzers')
  foreach name, target : fuzzers
    executable('fuzz-' + name, target['source'], include_directories: test_includes,
      dependencies: [sim_dep, target['needs']], link_args: '-fsanitize=fuzzer')
  endforeach
endif
