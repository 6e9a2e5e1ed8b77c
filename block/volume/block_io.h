// SPDX-License-Identifier: GPL-2.0-or-later
// The data path of a locked file. It runs on the caller's loop, and takes no disk lock.
//
// A request to committed grains is one look-up and one command. A first write takes a
// spare block if it needs one, and makes its grains "fresh": written, but recorded only
// in memory until the next commit. Fresh grains lie over another file's old bytes, so
// their checksums are kept; if the array may have lost its cache, they are verified
// before anything reads or commits them.
#pragma once

#include <deque>

#include "volume/file_space.h"
#include "volume/mapping_cache.h"

namespace vmfs {

// What must be done on the volume's loop before a request can go on.
enum class Need {
    nothing,
    verification,  // of fresh grains
    blocks,
    pages,
    commit,
    solitude,  // it must rewrite part of a sector, with no other request in flight
};

// The mappings of one leaf, from the disk. `absent_until` is set if there is no such leaf.
struct LeafContent {
    std::array<Mapping, mappings_per_leaf> mappings{};
    std::optional<uint64_t> absent_until;
};
Result<LeafContent> read_leaf(const Disk& disk, const Layout& layout, VolumeOffset descriptor,
                              uint64_t leaf);
// The first run of a range that starts in this leaf.
Run first_run(std::span<const Mapping, mappings_per_leaf> mappings, uint64_t offset,
              uint64_t length);
// Reads part of a block whose unwritten grains must not reach `data`, even for a moment.
Result<Buffer> read_masked(Lun& lun, const Mapping& mapping, uint64_t within, uint64_t length);

class BlockIo {
public:
    BlockIo(Mount& mount, MappingCache& cache, VolumeOffset descriptor);
    ~BlockIo();

    // These may run side by side. A read or write lies within one block.
    Result<Need> read(uint64_t offset, IoVector data);
    Result<Need> write(uint64_t offset, IoVector data, Durability durability, bool alone);
    Result<Run> describe(uint64_t offset, uint64_t length);

    uint64_t size();
    void extend_to(uint64_t size);
    // Whether a flush has more to do than flush the LUN.
    bool is_dirty();
    // What is worth doing in the background, ahead of need.
    Need wish();

    // One at a time, on the volume's loop. Requests may go on meanwhile.
    Result<Need> commit(const HeldLock& held);
    // Returns whether the need is now met.
    Result<bool> add_spares_for(const HeldLock& held, Need need);
    void adopt_spares(const Descriptor& descriptor);

    // These need all requests to be held off.
    Result<> verify();
    // Forgets everything, for a file whose metadata has changed or may change.
    void reset(uint64_t size);
    void forget_range(uint64_t offset, uint64_t end);

    // Fails for good once verify() has dropped a write. An error that came only once could
    // go to a flush of QEMU's own, or be hidden from the guest by werror=stop.
    [[nodiscard]] Result<> check_no_loss() const;

private:
    struct Pending {
        bool is_new = false;  // the block is still a spare, on the disk
        GrainSet fresh;
        GrainSet busy;  // being written from a padded copy
        std::array<uint32_t, grains_per_block> checksums{};
        // What failed writes may have left in fresh grains instead: grain and checksum.
        std::set<std::pair<uint32_t, uint32_t>> alternatives;
    };
    using Lock = std::unique_lock<std::mutex>;

    Result<Leaf*> leaf_of(Lock& lock, uint64_t index);
    Leaf& pinned_leaf_of(uint64_t index);
    Need claim(Leaf& leaf, uint64_t index);
    void drop_if_idle(uint64_t index);
    Result<Need> write_padded(Lock& lock, uint64_t offset, IoVector data, Durability durability,
                              const Mapping& mapping, const GrainSet& committed);
    [[nodiscard]] bool is_suspect() const;
    [[nodiscard]] uint64_t batch(uint64_t used, Resource kind, uint64_t most) const;

    Mount& mount_;
    Lun& lun_;
    MappingCache& cache_;
    const VolumeOffset descriptor_;
    const uint64_t number_;
    const size_t most_pending_;
    std::atomic<bool> lost_writes_{false};

    // The cache's mutex guards the rest.
    Condition changed_;
    uint64_t size_ = 0;
    uint64_t committed_size_ = 0;
    std::map<uint64_t, Pending> pending_;
    // The oldest cache epoch of the LUN in which a fresh grain was known good.
    std::optional<uint64_t> fresh_epoch_;
    std::deque<VolumeOffset> spare_blocks_;
    uint64_t spare_pages_ = 0;
    uint64_t promised_pages_ = 0;
    uint64_t blocks_used_ = 0;
    uint64_t pages_used_ = 0;
    bool has_taken_spare_ = false;  // since spares were last asked for
};

}  // namespace vmfs
