// SPDX-License-Identifier: GPL-2.0-or-later
// After a migration the source leaves its log and a list of the blocks in it. Its host's daemon
// lends them to the destination, which asks only for blocks that it has not written.
#pragma once

#include "flash/footprint.h"
#include "flash/peer_link.h"

namespace vmfs::flash {

// The footprint must be frozen and idle, and hold nothing dirty.
Result<> save_index(Folder& folder, Footprint& footprint);

// The daemon's side.
class Lender {
public:
    static Result<Lender> open(Folder& folder, uint64_t copy);
    // Fails with Code::not_found unless it has all of these blocks.
    Result<> read(uint64_t first_block, Bytes blocks) const;

private:
    struct Entry {
        uint64_t block;
        Slot slot;
        uint32_t checksum;
    };
    std::shared_ptr<ByteStore> log_;
    std::vector<Entry> entries_;  // by block
};

// The destination's side.
class Borrower : public std::enable_shared_from_this<Borrower> {
public:
    Borrower(Context& context, uint64_t disk_size);

    // Connects in the background.
    void start(const Copy& from);
    // Tells the lender to delete its copy.
    void stop();
    [[nodiscard]] bool is_over() const { return over_; }

    // Before the write starts.
    void note_write(uint64_t offset, uint64_t length);
    // Whether it has filled `blocks`.
    bool read(Lock& lock, uint64_t offset, Bytes blocks);

private:
    [[nodiscard]] bool is_written(uint64_t offset, uint64_t length) const;
    void count(bool hit, size_t blocks);

    Context& context_;
    Condition stopped_;
    std::shared_ptr<PeerLink> link_;
    const uint64_t granule_;
    std::vector<bool> written_;
    Instant last_hit_;
    unsigned tries_ = 0;  // these two start again with each window
    unsigned hits_ = 0;
    bool over_ = false;
};

}  // namespace vmfs::flash
