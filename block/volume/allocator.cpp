// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/allocator.h"

#include "base/safety.h"

namespace vmfs {
namespace {

struct OpenCluster {
    uint64_t index;
    Cluster cluster;
};

Result<Cluster> load_cluster(Transaction& transaction, const SystemFile& file, uint64_t index) {
    TRY(transaction.guard(file.cluster_lock(index)));
    return decode_cluster(*TRY(transaction.read(file.cluster_record(index), Cluster::type)), file,
                          index);
}

void save_cluster(Transaction& transaction, const SystemFile& file, const OpenCluster& open) {
    transaction.replace(file.cluster_lock(open.index), file.cluster_record(open.index),
                        encode(open.cluster));
}

// Walks a system file for a cluster that has room and that nobody else is using.
class ClusterSearch {
public:
    ClusterSearch(Transaction& transaction, const SystemFile& file)
        : transaction_(transaction), file_(file) {}

    Result<OpenCluster> from(uint64_t start) {
        if (TRY(consider(start))) return found_;
        // The first group comes twice: for the clusters after the start, and those before.
        const uint64_t first_group = start / file_.clusters_per_group;
        for (uint64_t step = 0; step <= file_.group_count(); step++) {
            const uint64_t group = (first_group + step) % file_.group_count();
            for (const auto& glimpse : TRY(read_group(transaction_.mount().disk, file_, group))) {
                if (step == 0 && glimpse.index <= start) continue;
                if (glimpse.cluster && glimpse.cluster->free > 0 && TRY(consider(glimpse.index)))
                    return found_;
            }
            transaction_.mount().service.note_progress();
        }
        if (!busy_) return out_of(file_.kind);
        RARE("the only free space is locked");
        TRY(transaction_.guard(file_.cluster_lock(*busy_)));
        return fail(Code::contended, "a cluster has just been unlocked");
    }

private:
    Result<bool> consider(uint64_t index) {
        const bool was_guarded = transaction_.is_guarding(file_.cluster_lock(index));
        const auto cluster = load_cluster(transaction_, file_, index);
        if (cluster && cluster->free > 0) {
            found_ = {index, *cluster};
            return true;
        }
        if (failed_with(cluster, Code::contended)) {
            busy_ = index;
        } else if (!cluster && cluster.error().code != Code::corrupt) {
            return Failure(cluster.error());
        }
        if (!was_guarded) transaction_.unguard(file_.cluster_lock(index));
        return false;
    }

    Transaction& transaction_;
    const SystemFile& file_;
    OpenCluster found_{};
    std::optional<uint64_t> busy_;
};

Result<OpenCluster> find_cluster(Transaction& transaction, const SystemFile& file) {
    INVARIANT(!transaction.has_released);
    Mount& mount = transaction.mount();
    auto& cursor = mount.allocation_cursors.at(static_cast<size_t>(file.kind) - 1);
    const uint64_t own_place =
        file.cluster_count() * mount.tenure().slot / mount.layout.superblock.slot_count;
    OpenCluster open = TRY(ClusterSearch(transaction, file).from(cursor.value_or(own_place)));
    cursor = open.index;
    return open;
}

uint32_t first_free(const Cluster& cluster) {
    uint32_t index = 0;
    while (cluster.used_bits.at(index / 8) == 0xff) index += 8;
    while (cluster.is_used(index)) index++;
    return index;
}

}  // namespace

Failure out_of(Resource kind) {
    if (kind == Resource::file_block) return fail(Code::no_space, "the volume is full");
    return fail(Code::no_space, "the volume is full: it has no {} left", name_of(kind));
}

Result<Window> allocate(Transaction& transaction, Resource kind, uint64_t wanted) {
    const SystemFile& file = transaction.mount().layout.file(kind);
    OpenCluster open = TRY(find_cluster(transaction, file));
    const uint32_t first = first_free(open.cluster);
    Window window{file.address_of(open.index * file.per_cluster + first)};
    for (uint32_t index = first; index < std::min(first + 64, open.cluster.total) && wanted > 0;
         index++) {
        if (open.cluster.is_used(index)) continue;
        open.cluster.mark(index, true);
        window.bits |= uint64_t{1} << (index - first);
        wanted--;
    }
    save_cluster(transaction, file, open);
    return window;
}

Result<VolumeOffset> allocate_one(Transaction& transaction, Resource kind) {
    return TRY(allocate(transaction, kind, 1)).first;
}

Result<VolumeOffset> allocate_descriptor(Transaction& transaction) {
    constexpr uint32_t batch = 16;
    const Disk& disk = transaction.mount().disk;
    const SystemFile& file = transaction.mount().layout.file(Resource::descriptor);
    OpenCluster open = TRY(find_cluster(transaction, file));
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
    save_cluster(transaction, file, open);
    return taken;
}

Result<> deallocate(Transaction& transaction, Resource kind, VolumeOffset address) {
    const Layout& layout = transaction.mount().layout;
    const SystemFile& file = layout.file(kind);
    const uint64_t resource = TRY(layout.index_of(kind, address));
    OpenCluster open{resource / file.per_cluster,
                     TRY(load_cluster(transaction, file, resource / file.per_cluster))};
    if (!open.cluster.is_used(resource % file.per_cluster)) {
        return fail(Code::corrupt,
                    "the {} at byte {} is in use but marked free; run 'vmfsctl check'",
                    name_of(kind), address.value);
    }
    open.cluster.mark(resource % file.per_cluster, false);
    save_cluster(transaction, file, open);
    transaction.has_released = true;
    if (kind == Resource::pointer_block) transaction.forget_page(address);
    return {};
}

Result<uint64_t> count_free(const Disk& disk, const SystemFile& file) {
    uint64_t free = 0;
    TRY(for_each_parallel(disk.runtime(), file.group_count(), 8, [&](size_t group) -> Result<> {
        for (const auto& glimpse : TRY(read_group(disk, file, group))) {
            if (glimpse.cluster) free += glimpse.cluster->free;
        }
        return {};
    }));
    return free;
}

}  // namespace vmfs
