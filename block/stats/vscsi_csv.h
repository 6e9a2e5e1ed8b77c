// SPDX-License-Identifier: GPL-2.0-or-later
// The CSV of `vscsiStats -c`, in both directions.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

std::string write_vscsi_csv(const Snapshot& snapshot);

// One snapshot for each disk, and one more each time that a disk's histograms come again.
Result<std::vector<Snapshot>> read_vscsi_csv(ConstBytes bytes);

}  // namespace vmfs::stats
