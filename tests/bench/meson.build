# tests/bench/volume/members.py builds it. The real core, on a real LUN or the simulated array.
executable('vmfs-members', 'volume/members.cpp', '../sim/array.cpp', '../sim/joining.cpp',
  '../sim/medium.cpp', dependencies: [access_dep, sim_dep], build_by_default: false)
