// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/slot.h"

#include "base/text.h"

namespace vmfs {

std::string_view name_of(SlotState state) {
    constexpr std::array names{"free", "active", "replaying", "replayed"};
    return names.at(static_cast<size_t>(state) - 1);
}

std::string MemberName::text() const {
    return fmt::format("{} (host {}, pid {})", printable(name), printable(host), pid);
}

std::string_view Claim::flaw() const {
    if (!is_known(state, SlotState::replayed)) return "state";
    if (state != SlotState::free && generation == 0) return "generation";
    if (replayer.slot >= most_slots) return "replayer";
    return {};
}

}  // namespace vmfs
