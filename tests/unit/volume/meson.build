test('volume', executable('test-volume',
  'address_test.cpp', 'array_test.cpp', 'check_test.cpp', 'coalescer_test.cpp', 'file_test.cpp',
  'format_test.cpp', 'path_test.cpp', 'pdu_reader_test.cpp',
  'lease_test.cpp', 'lock_test.cpp', 'lun_test.cpp', 'merger_test.cpp', 'names_test.cpp',
  'notes_test.cpp', 'snapshot_test.cpp', 'space_test.cpp', 'span_test.cpp', 'wire_test.cpp',
  dependencies: [unit_dep, simulated_core_dep]))

# Too slow under the sanitizers, so scripts/test runs it optimized, with the simulator.
executable('test-scale', 'scale_test.cpp', dependencies: [unit_dep, simulated_core_dep])
