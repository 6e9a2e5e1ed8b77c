// SPDX-License-Identifier: GPL-2.0-or-later
// Finding grains through a grain directory and grain tables of 32-bit sector numbers:
// what hosted sparse extents, COWD extents and streams have in common.
#pragma once

#include <map>
#include <set>

#include "base/sync.h"
#include "vmdk/extent.h"
#include "vmdk/header.h"

namespace vmfs::vmdk {

// A grain table or a grain directory.
using Table = std::vector<uint32_t>;

inline Bytes table_bytes(Table& table) {
    return {reinterpret_cast<uint8_t*>(table.data()), 4 * table.size()};
}

class TabledExtent : public Extent {
public:
    TabledExtent(const ExtentSetup& setup, SparseHeader header)
        : Extent(setup), header_(std::move(header)), changed_(setup.context.environment.runtime) {}
    ~TabledExtent() override { setup_.context.directory_bytes -= charged_; }

    [[nodiscard]] uint64_t grain_size() const override { return header_.grain_size; }
    Result<Piece> map(uint64_t offset, uint64_t length) override;

protected:
    static constexpr uint32_t zeroed_entry = 1;
    // Only in memory: neither copy of the entry can be used.
    static constexpr uint32_t bad_entry = UINT32_MAX;

    // A table that differs from the file, in the entries from `first` up to `end`.
    struct DirtyTable {
        std::shared_ptr<Table> entries;
        size_t first = SIZE_MAX;
        size_t end = 0;
        uint64_t changes = 0;
        bool fresh = false;  // the directory in the file does not point at it yet
    };

    Result<> load_directories();
    // Never null: a table that the file lacks is blank. It may drop the lock meanwhile.
    Result<std::shared_ptr<Table>> table(std::unique_lock<std::mutex>& lock, uint64_t index);
    // The first piece of a range that lies in `entries`.
    Result<Piece> piece_at(const Table& entries, uint64_t offset, uint64_t length) const;
    [[nodiscard]] uint64_t table_key(uint64_t index) const;

    // These two need the lock, or the extent to themselves.
    [[nodiscard]] bool is_usable_table(uint32_t sector) const;
    [[nodiscard]] bool is_usable_entry(uint32_t entry) const;
    [[nodiscard]] bool is_grain(uint32_t entry) const {
        return entry != 0 && !(entry == zeroed_entry && header_.zeroed_grains);
    }
    [[nodiscard]] ByteStore& file() const { return *setup_.file; }

    SparseHeader header_;
    std::mutex mutex_;  // guards the rest, and the entries of every table
    Condition changed_;
    Table directory_;
    Table redundant_;     // empty if there is no second copy
    Table table_places_;  // the sector of each table of both copies, sorted
    uint64_t end_ = 0;    // of what is in use in the file
    std::map<uint64_t, DirtyTable> dirty_;

private:
    Result<Table> read_directory(uint64_t at);
    Result<Table> read_table(std::unique_lock<std::mutex>& lock, uint32_t sector);
    Result<Table> load_table(std::unique_lock<std::mutex>& lock, uint64_t index);
    [[nodiscard]] bool touches_headers(uint64_t at, uint64_t size) const;
    [[nodiscard]] size_t tables_touching(uint64_t at, uint64_t size) const;

    std::set<uint64_t> loading_;
    uint64_t charged_ = 0;
};

}  // namespace vmfs::vmdk
