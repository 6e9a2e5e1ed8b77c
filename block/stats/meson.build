stats_needs = [base_dep, dependency('nlohmann_json')]

# What runs inside QEMU.
stats_lib = static_library('stats',
  'bars.cpp', 'collector.cpp', 'command.cpp', 'disk.cpp', 'findings.cpp', 'history.cpp',
  'json.cpp', 'miss_ratio.cpp', 'snapshot.cpp', 'trace_format.cpp', 'trace_writer.cpp',
  'wording.cpp',
  dependencies: stats_needs)

# What only vmfsctl needs.
stats_report_lib = static_library('stats-report',
  'charts.cpp', 'html_report.cpp', 'prometheus.cpp', 'spreadsheet.cpp', 'svg_plot.cpp',
  'trace_reader.cpp', 'vscsi_csv.cpp',
  dependencies: base_dep)

stats_dep = declare_dependency(link_with: [stats_report_lib, stats_lib], dependencies: stats_needs)
