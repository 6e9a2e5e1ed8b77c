// SPDX-License-Identifier: GPL-2.0-or-later
// Reads a trace of any size in bounded memory, and turns it into other things.
#pragma once

#include <functional>

#include "base/store.h"
#include "stats/trace_format.h"

namespace vmfs::stats {

struct TraceSummary {
    TraceHeader header;
    Duration length{};
    uint64_t recorded = 0;
    uint64_t dropped = 0;
    bool cut_off = false;  // it has no end record: it is still running, or was cut
};

// Visits each arrival and completion, up to the end or the cut. Damage is an error.
Result<TraceSummary> read_trace(ByteStore& store,
                                const std::function<void(const TraceHeader&)>& begin,
                                const std::function<void(const TraceRecord&)>& visit);

// What a node that saw just these commands would report.
Result<Snapshot> replay_trace(ByteStore& store);

using TextSink = std::function<void(std::string_view)>;

// A row for each command, in the order of arrival.
Result<TraceSummary> export_csv(ByteStore& store, const TextSink& sink);
// fio's version 3 log, which replays onto the file or device at `target`.
Result<TraceSummary> export_fio(ByteStore& store, std::string_view target, const TextSink& sink);

}  // namespace vmfs::stats
