// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/fair_share.h"

#include <numeric>

namespace vmfs::flash {

std::vector<uint64_t> divide_fairly(uint64_t total, const std::vector<uint64_t>& wanted) {
    std::vector<size_t> order(wanted.size());
    std::iota(order.begin(), order.end(), 0);
    std::ranges::sort(order, {}, [&](size_t index) { return wanted[index]; });
    std::vector<uint64_t> shares(wanted.size());
    size_t left = wanted.size();
    for (const size_t index : order) {
        shares[index] = std::min(wanted[index], total / left--);
        total -= shares[index];
    }
    return shares;
}

Result<uint64_t> FairShare::allowance(Folder& folder, uint64_t total, const Label& own) {
    // This VM comes first, and this disk first in it.
    std::vector<uint64_t> users{own.user};
    std::vector<uint64_t> wanted_by_users{own.wanted_size};
    std::vector<uint64_t> wanted_by_disks{own.wanted_size};
    uint64_t taken = 0;
    uint64_t fixed = 0;  // replicas, and logs that wait for replay
    std::map<std::string, Label> known = std::exchange(labels_, {});
    for (const Folder::Entry& entry : TRY(folder.list())) {
        if (entry.name == log_name(own.copy)) continue;
        taken += entry.size;
        if (entry.in_use && !known.contains(entry.name)) {
            const auto head =
                folder.open(entry.name, Folder::Access::peek).and_then([](const auto& file) {
                    return read_head(*file);
                });
            if (head) known[entry.name] = head->label;
        }
        const auto found = known.find(entry.name);
        if (found != known.end()) labels_.insert(*found);
        if (!entry.in_use || found == known.end() || found->second.replica) {
            fixed += entry.size;
            continue;
        }
        const Label& label = found->second;
        const size_t user = std::ranges::find(users, label.user) - users.begin();
        if (user == users.size()) users.push_back(label.user);
        wanted_by_users.resize(users.size());
        wanted_by_users[user] += label.wanted_size;
        if (user == 0) wanted_by_disks.push_back(label.wanted_size);
    }
    const uint64_t ours = divide_fairly(total - std::min(total, fixed), wanted_by_users).front();
    const uint64_t share = divide_fairly(ours, wanted_by_disks).front();
    const uint64_t has = TRY(TRY(folder.open(log_name(own.copy), Folder::Access::peek))->size());
    // It grows only into what the others have given up.
    return std::min(share, std::max(has, total - std::min(total, taken)));
}

}  // namespace vmfs::flash
