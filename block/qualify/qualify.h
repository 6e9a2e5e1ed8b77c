// SPDX-License-Identifier: GPL-2.0-or-later
// Tests an array, on a scratch LUN, for all that a volume relies on. docs/real-array.md explains
// each check.
#pragma once

#include "lun/opening.h"

namespace vmfs::qualify {

struct Options {
    LunSettings lun;
    unsigned sessions = 100;  // that the array must take from this host
    std::function<void(std::string_view check)> on_start = {};
};

enum class Finding { passed, failed, absent };
std::string_view name_of(Finding finding);

struct CheckResult {
    std::string_view name;
    Finding finding;
    std::string detail;
    bool is_decisive = true;  // a failure rules the array out
};

struct Report {
    LunInfo lun;
    size_t portals = 0;
    std::vector<CheckResult> checks;
    // What a volume can use there.
    std::string locking;  // "ats", "reserve", or empty for neither
    bool can_fence = false;

    [[nodiscard]] bool is_qualified() const;
    [[nodiscard]] std::string verdict() const;
};

// Code::exists if the LUN holds data or is in use. Otherwise it is left blank.
Result<Report> run(Runtime& runtime, const LunAddress& address, const Options& options);

}  // namespace vmfs::qualify
