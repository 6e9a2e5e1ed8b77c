// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/allocator.h"

#include "base/safety.h"
#include "volume/share_counts.h"
#include "volume/steward.h"

namespace vmfs {
namespace {

// Walks the system files of one kind for a cluster that has room and that nobody else is using.
class ClusterSearch {
public:
    explicit ClusterSearch(Transaction& transaction) : transaction_(transaction) {}

    Result<OpenCluster> from(const Seat& start) {
        const Resource kind = start.file->kind;
        if (TRY(search(*start.file, start.cluster()))) return found_;
        Mount& mount = transaction_.mount();
        // Last come the regions that another member may just have added.
        size_t searched = 0;
        for (const bool refreshes : {false, true}) {
            if (refreshes && (busy_ || !mount.refresh_layout())) break;
            const auto files = mount.layout().files_of(kind);
            for (; searched < files.size(); searched++) {
                const SystemFile& file = *files[searched];
                if (file.first_group == start.file->first_group) continue;
                if (TRY(search(file, own_place(mount, file.cluster_count())))) return found_;
            }
        }
        if (!busy_) return out_of(kind);
        RARE("the only free space is locked");
        TRY(transaction_.guard(busy_));
        return fail(Code::contended, "a cluster has just been unlocked");
    }

    static uint64_t own_place(Mount& mount, uint64_t clusters) {
        return clusters * mount.tenure().slot / mount.layout().superblock.slot_count;
    }

private:
    Result<bool> search(const SystemFile& file, uint64_t start) {
        if (TRY(consider(file, start))) return true;
        // A transaction that has used up one cluster is likely to use up the next ones too.
        const uint64_t next = start + 1;
        if (next < file.cluster_count() && transaction_.is_guarding(file.cluster_lock(start))) {
            const uint64_t end =
                std::min(round_up(next + 1, file.clusters_per_group), file.cluster_count());
            TRY(transaction_.read_ahead(file.cluster_lock(next), end - next));
            if (TRY(consider(file, next))) return true;
        }
        // The first group comes twice: for the clusters after the start, and those before.
        const uint64_t first_group = start / file.clusters_per_group;
        for (uint64_t step = 0; step <= file.group_count(); step++) {
            const uint64_t group = (first_group + step) % file.group_count();
            for (const auto& glimpse : TRY(read_group(transaction_.mount().disk, file, group))) {
                if (step == 0 && glimpse.index <= start) continue;
                if (glimpse.cluster && glimpse.cluster->free > 0 &&
                    TRY(consider(file, glimpse.index)))
                    return true;
            }
            transaction_.mount().service.note_progress();
        }
        return false;
    }

    Result<bool> consider(const SystemFile& file, uint64_t index) {
        const VolumeOffset lock = file.cluster_lock(index);
        const bool was_guarded = transaction_.is_guarding(lock);
        const auto open = open_cluster(transaction_, file, index);
        if (open && open->cluster.free > 0) {
            found_ = *open;
            return true;
        }
        if (failed_with(open, Code::contended)) {
            busy_ = lock;
        } else if (!open && open.error().code != Code::corrupt) {
            return Failure(open.error());
        }
        if (!was_guarded) transaction_.unguard(lock);
        return false;
    }

    Transaction& transaction_;
    OpenCluster found_{};
    VolumeOffset busy_;
};

Seat first_seat(Mount& mount, Resource kind) {
    const auto files = mount.layout().files_of(kind);
    uint64_t clusters = 0;
    for (const SystemFile* file : files) clusters += file->cluster_count();
    uint64_t place = ClusterSearch::own_place(mount, clusters);
    auto file = files.begin();
    for (; place >= (*file)->cluster_count(); ++file) place -= (*file)->cluster_count();
    return {*file, place * (*file)->per_cluster};
}

Result<OpenCluster> find_cluster(Transaction& transaction, Resource kind) {
    INVARIANT(!transaction.has_released);
    Mount& mount = transaction.mount();
    auto& cursor = mount.allocation_cursors.at(static_cast<size_t>(kind) - 1);
    OpenCluster open =
        TRY(ClusterSearch(transaction).from(cursor ? *cursor : first_seat(mount, kind)));
    cursor = {open.file, open.index * open.file->per_cluster};
    return open;
}

uint32_t first_free(const Cluster& cluster) {
    uint32_t index = 0;
    while (cluster.used_bits.at(index / 8) == 0xff) index += 8;
    while (cluster.is_used(index)) index++;
    return index;
}

}  // namespace

Result<OpenCluster> open_cluster(Transaction& transaction, const SystemFile& file, uint64_t index) {
    TRY(transaction.guard(file.cluster_lock(index)));
    const Record* record = TRY(transaction.read(file.cluster_record(index), Cluster::type));
    return OpenCluster{&file, index, TRY(decode_cluster(*record, file, index))};
}

void save_cluster(Transaction& transaction, const OpenCluster& open) {
    transaction.replace(open.file->cluster_lock(open.index), open.file->cluster_record(open.index),
                        encode(open.cluster));
}

Failure out_of(Resource kind) {
    if (kind == Resource::file_block) return fail(Code::no_space, "the volume is full");
    return fail(Code::no_space, "the volume is full: it has no {} left", name_of(kind));
}

Result<Window> allocate(Transaction& transaction, Resource kind, uint64_t wanted) {
    OpenCluster open = TRY(find_cluster(transaction, kind));
    const SystemFile& file = *open.file;
    const uint32_t first = first_free(open.cluster);
    Window window{file.address_of(open.index * file.per_cluster + first)};
    for (uint32_t index = first; index < std::min(first + 64, open.cluster.total) && wanted > 0;
         index++) {
        if (open.cluster.is_used(index)) continue;
        open.cluster.mark(index, true);
        window.bits |= uint64_t{1} << (index - first);
        wanted--;
    }
    save_cluster(transaction, open);
    if (kind == Resource::file_block) {
        transaction.on_commit([&mount = transaction.mount(), count = count_of({&window, 1})] {
            mount.steward->note_taken(count);
        });
    }
    return window;
}

Result<VolumeOffset> allocate_one(Transaction& transaction, Resource kind) {
    return TRY(allocate(transaction, kind, 1)).first;
}

Result<VolumeOffset> allocate_descriptor(Transaction& transaction) {
    constexpr uint32_t batch = 16;
    const Disk& disk = transaction.mount().disk;
    OpenCluster open = TRY(find_cluster(transaction, Resource::descriptor));
    const SystemFile& file = *open.file;
    const auto address_of = [&](uint32_t index) {
        return file.address_of(open.index * file.per_cluster + index);
    };
    Cluster& cluster = open.cluster;
    const uint32_t index = first_free(cluster);
    VolumeOffset taken;
    if (index < cluster.initialized) {
        taken = address_of(index);
        TRY(transaction.guard(taken));
        cluster.mark(index, true);
    } else {
        const std::array blank{encode(DiskLock{}), encode(Descriptor{}), Record(inline_type),
                               Record(inline_type)};
        for (const uint32_t end = std::min(index + batch, cluster.total); cluster.initialized < end;
             cluster.initialized++) {
            for (size_t part = 0; part < blank.size(); part++) {
                transaction.create(disk.after(address_of(cluster.initialized), part),
                                   blank.at(part));
            }
        }
    }
    save_cluster(transaction, open);
    return taken;
}

Result<> deallocate(Transaction& transaction, Resource kind, VolumeOffset address, Wear wear) {
    Mount& mount = transaction.mount();
    const Seat seat = TRY(mount.layout().seat_of(kind, address));
    if (TRY(drop_share(transaction, kind, address))) return {};
    OpenCluster open = TRY(open_cluster(transaction, *seat.file, seat.cluster()));
    open.cluster.mark(seat.in_cluster(), false);
    if (kind == Resource::file_block && wear == Wear::used &&
        mount.offloads.can_unmap(address.value)) {
        open.cluster.set_awaits_unmap(seat.in_cluster(), true);
        transaction.on_commit([&mount, seat] { mount.steward->note_freed(seat); });
    }
    save_cluster(transaction, open);
    transaction.has_released = true;
    if (kind == Resource::pointer_block) transaction.forget_page(address);
    return {};
}

Result<> for_each_cluster(
    const Disk& disk, const Layout& layout, Resource kind,
    const std::function<void(const SystemFile&, uint64_t, const Cluster&)>& visit) {
    for (const SystemFile* file : layout.files_of(kind)) {
        TRY(for_each_parallel(disk.runtime(), file->group_count(), 8,
                              [&](size_t group) -> Result<> {
                                  for (const auto& glimpse : TRY(read_group(disk, *file, group))) {
                                      if (glimpse.cluster)
                                          visit(*file, glimpse.index, *glimpse.cluster);
                                  }
                                  return {};
                              }));
    }
    return {};
}

Result<uint64_t> count_free(const Disk& disk, const Layout& layout, Resource kind) {
    uint64_t free = 0;
    TRY(for_each_cluster(
        disk, layout, kind,
        [&](const SystemFile&, uint64_t, const Cluster& cluster) { free += cluster.free; }));
    return free;
}

}  // namespace vmfs
