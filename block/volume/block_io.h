// SPDX-License-Identifier: GPL-2.0-or-later
// The data path of a locked file. It runs on the caller's loop, and takes no disk lock.
//
// A request to committed grains is one look-up and one command. A first write takes a
// spare block if it needs one, and makes its grains "fresh": written, but recorded only
// in memory. They lie over another file's old bytes, so their checksums are kept; if the
// array may have lost its cache, they are verified before anything relies on them. A flush
// of the LUN makes them "solid", and a commit records the solid ones.
//
// A first write to a shared block is the same, with that block as the new one's base.
#pragma once

#include <deque>

#include "lun/merger.h"
#include "volume/file_space.h"
#include "volume/leaf_reader.h"
#include "volume/mapping_cache.h"
#include "volume/sharing.h"

namespace vmfs {

// What must be done on the volume's loop before a request can go on.
enum class Need {
    nothing,
    verification,  // of fresh grains
    blocks,
    pages,
    commit,
    outdating,  // of the stored bitmaps
    ownership,  // of the leaf, which may be shared
    solitude,   // it must rewrite part of a sector, with no other request in flight
};

class BlockIo {
public:
    BlockIo(Mount& mount, MappingCache& cache, VolumeOffset descriptor);
    ~BlockIo();

    // These may run side by side. A read or write lies within one block.
    Result<Need> read(uint64_t offset, IoVector data);
    Result<Need> write(uint64_t offset, IoVector data, Durability durability, bool alone);
    Result<Run> describe(uint64_t offset, uint64_t length);
    Result<Extent> locate(uint64_t offset, uint64_t length);
    // Has `fill` write whole grains on the LUN. Code::unsupported if any of them is written
    // already, since a failure half-way must not show.
    Result<Need> fill(uint64_t offset, uint64_t length,
                      const std::function<Result<>(VolumeOffset)>& fill);
    // Flushes the LUN, and so makes the grains that are fresh now solid.
    Result<Need> flush_data(const Terms& terms);

    uint64_t size();
    void extend_to(uint64_t size);
    // Whether a flush has more to do than flush the LUN.
    bool is_dirty();
    // What is worth doing in the background, ahead of need.
    Need wish();

    // One at a time, on the volume's loop. Requests may go on meanwhile.
    Result<Need> flush_and_commit(const HeldLock& held);
    // `on_durable` may be called before the end, once no crash can undo the commit.
    Result<> commit(const HeldLock& held, const Job& on_durable = {});
    // Returns whether the need is now met.
    Result<bool> add_spares_for(const HeldLock& held, Need need);
    void adopt_spares(const Descriptor& descriptor);
    // Forgets which leaves are the file's own.
    void set_sharing(bool may_share);
    bool owns_leaf(uint64_t leaf);
    Result<> adopt_leaf(uint64_t leaf, const LeafSharing& sharing);

    // These need all requests to be held off.
    Result<> verify();
    // Forgets everything, for a file whose metadata has changed or may change.
    void reset(uint64_t size);
    // Takes back the growth of a write that was only to clear what lies past the end.
    void cut_back_to(uint64_t size);
    void forget_range(uint64_t offset, uint64_t end);

    // Fails for good once verify() has dropped a write. An error that came only once could
    // go to a flush of QEMU's own, or be hidden from the guest by werror=stop.
    [[nodiscard]] Result<> check_no_loss() const;

private:
    struct Pending {
        bool is_new = false;  // the block is still a spare, on the disk
        GrainSet fresh;
        GrainSet solid;  // durable, and still to be committed
        GrainSet busy;   // being written from a padded copy
        std::array<uint32_t, grains_per_block> checksums{};
        // What failed writes may have left in fresh grains instead: grain and checksum.
        std::set<std::pair<uint32_t, uint32_t>> alternatives;
    };
    using Lock = std::unique_lock<std::mutex>;

    Result<Leaf*> leaf_of(Lock& lock, uint64_t index);
    Leaf& pinned_leaf_of(uint64_t index);
    class Reading;
    Result<Need> prepare(Lock& lock, uint64_t index, const GrainSet& touched, Leaf*& leaf);
    Result<Need> leave_shared_block(Lock& lock, Leaf& leaf, uint64_t index);
    std::vector<NewMapping> gather();
    void await_older_reads(Lock& lock);
    Need claim(Leaf& leaf, uint64_t index, bool wants_block);
    void drop_if_idle(uint64_t index);
    Result<Need> write_padded(Lock& lock, uint64_t offset, IoVector data, Durability durability,
                              const Mapping& mapping, const GrainSet& committed);
    [[nodiscard]] bool is_suspect() const;
    [[nodiscard]] uint64_t batch(uint64_t used, Resource kind, uint64_t most) const;

    Mount& mount_;
    Lun& lun_;
    Merger merger_;
    MappingCache& cache_;
    const VolumeOffset descriptor_;
    const uint64_t number_;
    const size_t most_pending_;
    std::atomic<bool> lost_writes_{false};
    // Reads in flight, by era. A block is released only after those that may know of it.
    std::array<std::atomic<unsigned>, 2> reads_{};

    // The cache's mutex guards the rest.
    Condition changed_;
    uint64_t size_ = 0;
    uint64_t solid_size_ = 0;
    uint64_t committed_size_ = 0;
    std::map<uint64_t, Pending> pending_;
    // The oldest cache epoch of the LUN in which a fresh grain was known good.
    std::optional<uint64_t> fresh_epoch_;
    std::deque<VolumeOffset> spare_blocks_;
    uint64_t spare_pages_ = 0;
    uint64_t promised_pages_ = 0;
    uint64_t blocks_used_ = 0;
    uint64_t pages_used_ = 0;
    uint64_t sharing_era_ = 0;  // 0 while the file shares nothing
    uint64_t sharing_eras_ = 0;
    size_t read_era_ = 0;
    bool has_dropped_layer_ = false;
    uint64_t moves_ = 0;            // goes up before any block leaves the file
    bool has_taken_spare_ = false;  // since spares were last asked for
};

}  // namespace vmfs
