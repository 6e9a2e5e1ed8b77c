foreach name : ['config', 'log', 'wire']
  fuzzers += {'flash-' + name: {
    'source': [files(name + '.cpp'), name == 'wire' ? flash_site_sources : []],
    'needs': [flash_dep]}}
endforeach
