// SPDX-License-Identifier: GPL-2.0-or-later
// Finds the other LUNs that a volume refers to: those that it spans, and those that it maps.
#pragma once

#include "lun/opening.h"

namespace vmfs {

// The longest that a volume records.
inline constexpr size_t longest_device_id = 160;
inline constexpr size_t longest_lun_name = 256;

// A LUN's identity, as a volume records it. A file has its inode's number.
std::string recorded_id(const LunInfo& lun);
bool is_file_id(std::string_view id);

struct LunSearch {
    std::string last_name;                   // where it was last seen
    std::function<Result<>(Lun&)> is_right;  // fails with the reason why not
    bool only_named = false;                 // look only where the user says
};

// The LUN belongs to the calling loop, and does not break reservations. Code::not_found
// tells what was tried.
using LunFinder = std::function<Result<std::unique_ptr<Lun>>(const LunSearch&)>;

// Tries the address's `span`, the last name, and then the other LUNs of the targets so far.
LunFinder finder_beside(Runtime& runtime, LunAddress head, const LunSettings& settings);

// Opens a LUN for the loop that calls it.
using LunOpener = std::function<Result<std::unique_ptr<Lun>>()>;
// For a LUN that is not ours yet: a reservation on it may be somebody's way of saying so.
LunOpener wary_opener(Runtime& runtime, LunAddress address);

// A further LUN as the user wrote it, with the first one's login where it has none.
Result<LunAddress> address_beside(const LunAddress& head, std::string_view text);

}  // namespace vmfs
