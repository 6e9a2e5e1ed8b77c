foreach name : ['csv', 'qmp', 'trace']
  fuzzers += {'stats-' + name: {'source': files(name + '.cpp'), 'needs': [stats_dep]}}
endforeach
