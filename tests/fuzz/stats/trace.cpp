// SPDX-License-Identifier: GPL-2.0-or-later
// The input is a trace. If its size is even, its checksums are mended, or few would pass.
#include "fuzz/stats/render.h"
#include "stats/trace_reader.h"
#include "unit/stats/rig.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace vmfs;
    using namespace vmfs::stats;
    TraceFile::State file{{data, data + size}};
    for (size_t at = 0, end = trace_header_size; size % 2 == 0 && end <= size;
         at = end, end += trace_record_size) {
        store_le<uint32_t>(file.bytes, end - 4, crc32c({data + at, end - at - 4}));
    }

    TraceFile store(file);
    const auto snapshot = replay_trace(store);
    const TextSink ignore = [](std::string_view) {};
    INVARIANT(export_csv(store, ignore).has_value() == snapshot.has_value());
    INVARIANT(export_fio(store, "disk", ignore).has_value() == snapshot.has_value());
    if (snapshot) render_in_every_format(*snapshot);
    return 0;
}
