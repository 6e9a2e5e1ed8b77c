// SPDX-License-Identifier: GPL-2.0-or-later
// One stretch of a link, in one of VMware's layouts. Offsets count from the extent's start.
#pragma once

#include <atomic>

#include "base/runtime.h"
#include "base/store.h"
#include "vmdk/descriptor.h"
#include "vmdk/table_cache.h"

namespace vmfs::vmdk {

// What a link gets from the program around it.
struct Environment {
    Runtime& runtime;
    std::function<void(const std::string&)> warn = [](const std::string&) {};
    unsigned cores = 1;  // for compression
};

// What the extents of one link share.
struct LinkContext {
    Environment environment;
    CacheShare cache;
    // What an unwritten range reads as, by the link's offsets. Null means zeros.
    std::atomic<ByteStore*> parent{nullptr};
    std::atomic<bool> is_delta{false};  // even if it is opened without its parent
    std::atomic<uint64_t> dirty_bytes{0};
    uint64_t directory_bytes = 0;
};

// A range whose bytes all come from one kind of place.
struct Piece {
    enum class Kind : uint8_t {
        absent,  // the parent has it
        zeros,
        stored,  // as it is, in `file` at `at`
        packed,  // only the extent can read it
    };
    Kind kind = Kind::absent;
    uint64_t length = 0;
    ByteStore* file = nullptr;
    uint64_t at = 0;

    // Takes `next` in, if it goes on where this piece ends.
    bool absorb(const Piece& next);
};

enum class Repair { no, yes };

struct Findings {
    uint64_t faults = 0;    // that remain
    uint64_t repaired = 0;  // faults that are gone
    uint64_t grains = 0;
    uint64_t allocated_grains = 0;
    std::vector<std::string> messages;  // of the first few

    void add(std::string message, bool mended);
};

struct ExtentSetup {
    LinkContext& context;
    ExtentLine line;
    uint64_t start = 0;   // in the link
    uint64_t number = 0;  // in the link
    std::shared_ptr<ByteStore> file;
    std::string path;  // printable
};

// Requests may overlap in time, except that begin_writing(), settle(), check(), resize() and
// make_empty() must have the extent to themselves. Writes cover whole sectors.
class Extent {
public:
    static Result<std::unique_ptr<Extent>> open(const ExtentSetup& setup);

    explicit Extent(ExtentSetup setup) : setup_(std::move(setup)) {}
    virtual ~Extent() = default;

    [[nodiscard]] const ExtentSetup& setup() const { return setup_; }
    [[nodiscard]] uint64_t size() const { return setup_.line.size; }
    // 0 if it has no grains.
    [[nodiscard]] virtual uint64_t grain_size() const { return 0; }
    [[nodiscard]] virtual bool compressed() const { return false; }
    // Whether it is known, without reading any table, to leave everything to the parent.
    virtual bool is_blank() { return false; }
    virtual bool needs_repair() { return false; }

    // The first piece of a range that is not empty.
    virtual Result<Piece> map(uint64_t offset, uint64_t length) = 0;
    // Reads one packed piece.
    virtual Result<> unpack(uint64_t offset, IoVector data);

    // Gets ready for the four calls below, until settle(), or says why it cannot.
    virtual Result<> begin_writing() = 0;
    virtual Result<> write(uint64_t offset, IoVector data);
    virtual Result<> write_zeros(uint64_t offset, uint64_t length, Space space);
    virtual Result<> resize(uint64_t size);
    virtual Result<> make_empty();

    // Writes the tables of all completed writes. A flush of the file then makes them durable.
    virtual Result<> commit() { return {}; }
    // Leaves the file durable, and as VMware leaves one that it has closed.
    virtual Result<> settle() { return {}; }
    virtual Result<> check(Repair repair, Findings& findings);

protected:
    // What the range would read as if this extent lacked it.
    Result<> read_parent(uint64_t offset, IoVector data) const;
    [[nodiscard]] bool has_parent() const {
        return setup_.context.is_delta || setup_.context.parent != nullptr;
    }
    // For a check: maps everything, and reads what is packed.
    void check_by_reading(Findings& findings);

    ExtentSetup setup_;
};

// Cache indexes have the extent's number in their high bits.
constexpr uint64_t cache_index(uint64_t extent, bool grain, uint64_t index) {
    return (2 * extent + (grain ? 1 : 0)) << 40 | index;
}

// Counts a grain directory against the link's limit.
Result<> charge_directory(LinkContext& context, uint64_t bytes);

Result<std::unique_ptr<Extent>> open_se_sparse(const ExtentSetup& setup);

}  // namespace vmfs::vmdk
