// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/snapshot.h"

#include "base/text.h"

namespace vmfs::stats {

const Scale& scale_of(Metric metric) {
    static constexpr std::array scales{&length_scale,      &seek_scale, &seek_scale,
                                       &outstanding_scale, &time_scale, &time_scale};
    return *scales.at(static_cast<size_t>(metric));
}

bool is_in_group(Metric metric, std::string_view group) {
    static constexpr std::array<size_t, 6> group_of{1, 2, 2, 3, 4, 5};
    return group == "all" || group == group_names.at(group_of.at(static_cast<size_t>(metric)));
}

double Histogram::share(int64_t low, int64_t high) const {
    const Scale& scale = scale_of(metric);
    uint64_t inside = 0;
    for (size_t bucket = scale.bucket(low); bucket <= scale.bucket(high); bucket++) {
        inside += counts.at(bucket);
    }
    return count == 0 ? 0 : static_cast<double>(inside) / static_cast<double>(count);
}

Result<> Histogram::check() const {
    const size_t buckets = scale_of(metric).buckets();
    if (counts.size() != buckets) {
        return fail(Code::corrupt, "it has {} buckets, not {}", counts.size(), buckets);
    }
    unsigned __int128 total = 0;
    for (const uint64_t one : counts) total += one;
    if (total != count) {
        return fail(Code::corrupt, "its buckets add up to {}, but its count is {}", total, count);
    }
    return {};
}

const Histogram* Snapshot::find(Metric metric, Direction direction) const {
    for (const Histogram& histogram : histograms) {
        if (histogram.metric == metric && histogram.direction == direction && histogram.count > 0) {
            return &histogram;
        }
    }
    return nullptr;
}

std::string Snapshot::label() const {
    return printable(fmt::format(
        "{} of {}", identity.node.empty() ? fmt::format("disk {}", identity.handle) : identity.node,
        vm.empty() ? fmt::format("VM {}", identity.pid) : vm));
}

}  // namespace vmfs::stats
