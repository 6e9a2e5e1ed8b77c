fuzzers += {'volume-url': {'source': files('url.cpp'), 'needs': [simulated_core_dep]}}
fuzzers += {'volume-metadata': {'source': files('metadata.cpp'), 'needs': [simulated_core_dep]}}
