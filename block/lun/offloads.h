// SPDX-License-Identifier: GPL-2.0-or-later
// What an array can do by itself: zero, copy and unmap. What it says of that is not
// trusted: the first result of each kind is read back. Any loop may use this.
#pragma once

#include <map>

#include "lun/lun.h"

namespace vmfs {

struct OffloadCounters {
    std::atomic<uint64_t> zeroed_bytes{0};
    std::atomic<uint64_t> copied_bytes{0};
    std::atomic<uint64_t> unmapped_bytes{0};
};

class Offloads {
public:
    // The most that one zero() or copy() takes. A command must end within the landing bound.
    static constexpr uint64_t longest = 1 << 20;

    explicit Offloads(Lun& lun) : lun_(lun), flushed_(lun.runtime()) {}

    // By WRITE SAME, or else by writing zeros. Until it succeeds, the range may hold anything.
    Result<> zero(uint64_t offset, uint64_t length, const Terms& terms);
    // Code::unsupported if the caller must copy it instead. The range may then hold anything.
    Result<> copy(Lun& source, uint64_t from, uint64_t to, uint64_t length, const Terms& terms);
    [[nodiscard]] bool may_copy_from(Lun& source);

    [[nodiscard]] bool can_unmap(uint64_t offset);
    // A refusal is no failure: nothing depends on the result.
    Result<> unmap(uint64_t offset, uint64_t length, const Terms& terms);
    // How much of the range the array has space behind. Code::unsupported if it does not say.
    Result<uint64_t> mapped(uint64_t offset, uint64_t length);

    // Runs `write`, and again if need be, until a flush has made it durable. Callers share flushes.
    Result<> durably(const Terms& terms, const std::function<Result<>()>& write);

    OffloadCounters counters;

private:
    struct Record {
        bool is_proven = false;
        unsigned failures = 0;  // in a row
    };
    // An operation on one part, and for a copy the source's device ID.
    using Key = std::tuple<Op, size_t, std::string>;

    Record record_of(const Key& key);
    Result<> attempt(const Key& key, Lun& part, const LunCommand& command, const Terms& terms,
                     const std::function<Result<>(uint64_t, Bytes)>& expected);
    Result<> flush(const Terms& terms);

    Lun& lun_;
    std::mutex mutex_;  // guards the rest
    std::map<Key, Record> records_;
    Condition flushed_;
    bool is_flushing_ = false;
    uint64_t flushes_begun_ = 0;
    uint64_t last_good_flush_ = 0;
};

}  // namespace vmfs
