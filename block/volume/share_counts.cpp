// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/share_counts.h"

#include "base/safety.h"

namespace vmfs {
namespace {

// Where one resource's count is.
struct CountPlace {
    explicit CountPlace(const Seat& seat)
        : bit(1U << seat.in_cluster() / ShareCounts::per_record),
          record(
              seat.file->count_record(seat.cluster(), seat.in_cluster() / ShareCounts::per_record)),
          position(seat.in_cluster() % ShareCounts::per_record) {}

    uint32_t bit;  // in Cluster::counted
    VolumeOffset record;
    uint32_t position;
};

struct OpenCount {
    OpenCluster home;
    CountPlace place;
    ShareCounts counts = {};

    [[nodiscard]] bool is_written() const { return (home.cluster.counted & place.bit) != 0; }
    uint16_t& count() { return counts.counts.at(place.position); }
};

Result<OpenCount> open_count(Transaction& transaction, Resource kind, VolumeOffset address) {
    const Seat seat = TRY(transaction.mount().layout().seat_of(kind, address));
    OpenCount open{TRY(open_cluster(transaction, *seat.file, seat.cluster())), CountPlace(seat)};
    if (!open.home.cluster.is_used(seat.in_cluster())) {
        return fail(Code::corrupt,
                    "the {} at byte {} is in use but marked free; run 'vmfsctl check'",
                    name_of(kind), address.value);
    }
    if (open.is_written())
        open.counts =
            TRY(decode<ShareCounts>(*TRY(transaction.read(open.place.record, ShareCounts::type))));
    return open;
}

void save_count(Transaction& transaction, OpenCount& open) {
    transaction.replace(open.home.file->cluster_lock(open.home.index), open.place.record,
                        encode(open.counts));
    if (open.is_written()) return;
    // Whoever reads without the lock must not find the bit before a valid record.
    transaction.prepare(open.place.record, encode(ShareCounts{}));
    open.home.cluster.counted |= open.place.bit;
    save_cluster(transaction, open.home);
}

}  // namespace

Result<uint32_t> shares_of(Transaction& transaction, Resource kind, VolumeOffset address) {
    return TRY(open_count(transaction, kind, address)).count();
}

Result<> add_share(Transaction& transaction, Resource kind, VolumeOffset address, uint32_t most) {
    if (sabotaged(Sabotage::skip_share_counts) && kind == Resource::file_block) return {};
    OpenCount open = TRY(open_count(transaction, kind, address));
    if (open.count() + 1U >= most) {
        return fail(Code::too_large, "at most {} files can share a block; copy the file instead",
                    most_sharers);
    }
    open.count()++;
    save_count(transaction, open);
    return {};
}

Result<bool> drop_share(Transaction& transaction, Resource kind, VolumeOffset address) {
    OpenCount open = TRY(open_count(transaction, kind, address));
    if (open.count() == 0) return false;
    open.count()--;
    save_count(transaction, open);
    return true;
}

Result<bool> ShareGlimpses::is_shared(Resource kind, VolumeOffset address) {
    const Seat seat = TRY(layout_.seat_of(kind, address));
    const CountPlace place(seat);
    const VolumeOffset cluster = seat.file->cluster_record(seat.cluster());
    if (!counted_.contains(cluster)) {
        const uint32_t counted = TRY(disk_.read<Cluster>(cluster)).counted;
        counted_[cluster] = counted;
    }
    if ((counted_[cluster] & place.bit) == 0) return false;
    if (!shared_.contains(place.record)) {
        const auto found = TRY(disk_.read<ShareCounts>(place.record));
        auto& bits = shared_[place.record];
        for (size_t index = 0; index < bits.size(); index++)
            bits[index] = found.counts.at(index) > 0;
    }
    return shared_[place.record].test(place.position);
}

}  // namespace vmfs
