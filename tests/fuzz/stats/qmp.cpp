// SPDX-License-Identifier: GPL-2.0-or-later
// The input is an entry of query-scsi-stats.
#include <nlohmann/json.hpp>

#include "fuzz/stats/render.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    const auto snapshot =
        vmfs::stats::from_json(nlohmann::ordered_json::parse(data, data + size, nullptr, false));
    if (snapshot) vmfs::stats::render_in_every_format(*snapshot);
    return 0;
}
