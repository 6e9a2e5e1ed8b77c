// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/disk_lock.h"

namespace vmfs {

std::string_view name_of(LockMode mode) {
    constexpr std::array names{"none", "exclusive", "shared", "multi-writer"};
    return names.at(static_cast<size_t>(mode) - 1);
}

std::string_view DiskLock::flaw() const {
    if (!is_known(mode, LockMode::multi_writer)) return "mode";
    const bool exclusive = mode == LockMode::exclusive;
    if (exclusive && !is_known(purpose, LockPurpose::tidy)) return "purpose";
    if (exclusive != static_cast<bool>(owner) || owner.slot >= most_slots) return "owner";
    if ((exclusive || mode == LockMode::free) != is_zero(sharer_bits)) return "list of holders";
    if (!is_known(hand_over.given_up, LockMode::multi_writer) ||
        hand_over.from.slot >= most_slots) {
        return "hand-over mark";
    }
    return {};
}

std::vector<uint32_t> DiskLock::sharers() const {
    std::vector<uint32_t> slots;
    for (uint32_t slot = 0; slot < most_slots && mode >= LockMode::shared; slot++) {
        if (is_shared_by(slot)) slots.push_back(slot);
    }
    return slots;
}

void DiskLock::take(Tenure tenure, LockPurpose why) {
    set_free();
    mode = LockMode::exclusive;
    purpose = why;
    owner = tenure;
}

void DiskLock::share(uint32_t slot, LockMode how) {
    if (mode == how) {
        generation++;
    } else {
        set_free();
    }
    mode = how;
    sharer_bits.at(slot / 8) |= 1U << slot % 8;
}

void DiskLock::unshare(uint32_t slot) {
    sharer_bits.at(slot / 8) &= ~(1U << slot % 8);
    if (is_zero(sharer_bits)) mode = LockMode::free;
    generation++;
}

void DiskLock::set_free() {
    mode = LockMode::free;
    purpose = LockPurpose::none;
    owner = {};
    sharer_bits = {};
    generation++;
}

}  // namespace vmfs
