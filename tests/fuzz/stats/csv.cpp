// SPDX-License-Identifier: GPL-2.0-or-later
// The input is a vscsiStats CSV.
#include "fuzz/stats/render.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace vmfs::stats;
    const auto snapshots = read_vscsi_csv({data, size});
    if (!snapshots) return 0;
    for (const Snapshot& snapshot : *snapshots) {
        render_in_every_format(snapshot);
        const auto again = read_vscsi_csv(vmfs::bytes_of(write_vscsi_csv(snapshot)));
        INVARIANT(again && again->size() == 1 && again->front().histograms == snapshot.histograms);
    }
    return 0;
}
