// SPDX-License-Identifier: GPL-2.0-or-later
// Whatever a reader accepts, every writer must be able to show.
#pragma once

#include "stats/bars.h"
#include "stats/html_report.h"
#include "stats/json.h"
#include "stats/prometheus.h"
#include "stats/vscsi_csv.h"

namespace vmfs::stats {

inline void render_in_every_format(const Snapshot& snapshot) {
    INVARIANT(draw_bars(snapshot, "all").find('\x1b') == std::string::npos);
    INVARIANT(write_html_report({&snapshot, 1}).find("<script") == std::string::npos);
    INVARIANT(write_prometheus({&snapshot, 1}).has_value());
    INVARIANT(!to_json_text(snapshot).empty());
    INVARIANT(write_vscsi_csv(snapshot).find("\n=") == std::string::npos);
}

}  // namespace vmfs::stats
