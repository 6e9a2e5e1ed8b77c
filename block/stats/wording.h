// SPDX-License-Identifier: GPL-2.0-or-later
// Metrics, buckets and numbers as people read them.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

// "Seek distance"
std::string heading_of(Metric metric, uint32_t window);
// "512-byte blocks"
std::string_view unit_of(Metric metric);
// "<= 512", "513..1024", "4096" or "> 524288".
std::string bucket_label(const Scale& scale, size_t bucket);

// "850 ns", "42.5 us", "3.1 ms"
std::string human_latency(double nanoseconds);
// "97%"; it says "100%" and "0%" only when that is exact.
std::string human_share(double share);
// To three digits: "1.25 GiB".
std::string rough_size(double bytes);

// "120 reads (480 KiB), 3 writes (12 KiB), 1 flush, ..."
std::string describe_counters(const Counters& counters);
// "/tmp/a.trace: running, 120 commands recorded, 0 dropped"
std::string describe_trace(const TraceStatus& trace);

}  // namespace vmfs::stats
