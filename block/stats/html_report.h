// SPDX-License-Identifier: GPL-2.0-or-later
// One HTML page that needs no other file, no network and no script.
#pragma once

#include "stats/snapshot.h"

namespace vmfs::stats {

std::string write_html_report(std::span<const Snapshot> snapshots);

}  // namespace vmfs::stats
