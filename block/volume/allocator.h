// SPDX-License-Identifier: GPL-2.0-or-later
// Takes resources from their clusters, and gives them back, within a transaction.
//
// Each member starts at a place of its own, set by its slot, and moves on from there.
// So members seldom want the same cluster, and one member's files lie together.
#pragma once

#include "volume/descriptor.h"
#include "volume/transaction.h"

namespace vmfs {

// At least one and at most `wanted`, from one cluster. Code::no_space if there is none.
Result<Window> allocate(Transaction& transaction, Resource kind, uint64_t wanted);
Result<VolumeOffset> allocate_one(Transaction& transaction, Resource kind);

// A descriptor, with its lock guarded. Returns none if the transaction had to write a
// batch of descriptors for the first time instead: commit, and ask again.
Result<VolumeOffset> allocate_descriptor(Transaction& transaction);

// Whether the array may have space behind a block that is freed.
enum class Wear { used, unused };
// Of a shared resource, it takes one from the count instead.
Result<> deallocate(Transaction& transaction, Resource kind, VolumeOffset address,
                    Wear wear = Wear::used);

// A cluster whose lock the transaction guards.
struct OpenCluster {
    const SystemFile* file;
    uint64_t index;
    Cluster cluster;
};
Result<OpenCluster> open_cluster(Transaction& transaction, const SystemFile& file, uint64_t index);
void save_cluster(Transaction& transaction, const OpenCluster& open);

// Read without locks. A damaged cluster counts as full.
Result<uint64_t> count_free(const Disk& disk, const Layout& layout, Resource kind);
Result<> for_each_cluster(
    const Disk& disk, const Layout& layout, Resource kind,
    const std::function<void(const SystemFile&, uint64_t, const Cluster&)>& visit);

Failure out_of(Resource kind);

}  // namespace vmfs
