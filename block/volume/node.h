// SPDX-License-Identifier: GPL-2.0-or-later
// A file or directory within one transaction.
#pragma once

#include "volume/allocator.h"
#include "volume/mapping.h"

namespace vmfs {

// A file's lock, as this member holds it.
struct HeldLock {
    FileId file;
    LockMode mode = LockMode::free;
    uint64_t generation = 0;
};

class Node {
public:
    // Guards its lock, and reads its descriptor.
    static Result<Node> guard(Transaction& transaction, FileId file);
    static Result<Node> adopt(Transaction& transaction, const HeldLock& held);
    // In a descriptor that has just been allocated.
    static Node create(Transaction& transaction, VolumeOffset address,
                       const Descriptor& descriptor);

    Transaction& transaction() { return *transaction_; }
    [[nodiscard]] const Disk& disk() const { return transaction_->mount().disk; }
    [[nodiscard]] const Layout& layout() const { return transaction_->mount().layout(); }
    [[nodiscard]] VolumeOffset address() const { return address_; }
    [[nodiscard]] FileId id() const { return {address_, descriptor.serial}; }
    // The first of its two content records.
    [[nodiscard]] VolumeOffset content() const { return disk().after(address_, 2); }

    Result<Record*> modify(VolumeOffset record, RecordType type) {
        return transaction_->modify(address_, record, type);
    }
    // Empties the content records for another form. What they pointed to must be gone.
    void reset_content(Form form);
    // Drops one pointer's hold on a resource, which is freed if it was the last.
    Result<> release(Resource kind, VolumeOffset resource);
    // For a mapping of the file's data that changes.
    void recount(const Mapping& before, const Mapping& after);
    void touch();
    // Puts `descriptor` in the transaction.
    void save();

    Descriptor descriptor;
    bool keeps_count = true;  // of its blocks; there is no need while it is being deleted

private:
    Node(Transaction& transaction, VolumeOffset address, const Descriptor& value)
        : descriptor(value), transaction_(&transaction), address_(address) {}
    static Result<Node> read(Transaction& transaction, FileId file);

    Transaction* transaction_;
    VolumeOffset address_;
};

// One transaction on a file that is held exclusively. Returns the descriptor afterwards.
Result<Descriptor> edit_file(Mount& mount, const HeldLock& held,
                             const std::function<Result<>(Node&)>& edit);

// Sets and clears traits, under a lock of any mode. Nobody else can change the record under a
// lock that is not exclusive, and all who hold that one write the same image.
Result<> change_traits(Mount& mount, const HeldLock& held, uint32_t set, uint32_t clear);

// Without any lock. A single record is always whole.
Result<Descriptor> read_descriptor(const Disk& disk, FileId file);

}  // namespace vmfs
