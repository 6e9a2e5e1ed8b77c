// SPDX-License-Identifier: GPL-2.0-or-later
// The simulated disk with its lock and vault, and what the guest has a right to find on it.
// A sector is one number: that of the write that filled it, or 0 for zeros.
#pragma once

#include "sim/flash/machines.h"

namespace vmfs::flash::sim {

inline constexpr uint64_t sector_size = 512;
using Sectors = std::vector<uint32_t>;

void fill_sectors(uint64_t offset, Bytes bytes, uint32_t value);
// Bytes that no write could have put there are a violation.
Sectors read_sectors(uint64_t offset, IoVector data);

class Model {
public:
    // Moments are numbered in the order that they happen.
    using Moment = uint64_t;
    static constexpr Moment never = UINT64_MAX;

    struct Write {
        size_t first = 0;
        size_t count = 0;
        uint32_t value = 0;
        bool is_discard = false;  // it may leave zeros, or what was there
        Moment started = 0;
        Moment completed = never;
        Moment promised = never;
    };

    // Forgets all writes, after a restart has found these contents.
    void reset(const Sectors& contents);
    Moment now() { return ++clock_; }

    size_t begin(size_t first, size_t count, Kind kind);
    [[nodiscard]] uint32_t value_of(size_t write) const { return writes_[write].value; }
    void complete(size_t write, bool forced);
    void flushed(Moment started);

    void check_read(size_t first, const Sectors& found, Moment started) const;
    // Every write that was promised must be there, or a later one.
    void check_survivors(const Sectors& found) const;
    // They may lack promised writes, but none that was promised before one that they have.
    void check_no_hole(const Sectors& found) const;
    // The disk is about to get this value: all that was promised before its write must be durable.
    void check_order(uint32_t value, const Sectors& durable);

private:
    // Whether `value` may be in the sector, if everything that completed before `cutoff` is gone.
    [[nodiscard]] bool allows(size_t sector, uint32_t value, Moment cutoff) const;
    [[nodiscard]] Moment cutoff(size_t sector, Moment Write::*event, Moment before) const;

    Moment clock_ = 0;
    uint32_t last_value_ = 0;
    Sectors base_;
    std::vector<Write> writes_;
    std::vector<std::vector<size_t>> by_sector_;
    std::deque<size_t> unchecked_;  // promised, in that order
};

struct SimLun {
    static constexpr Duration lease_time = 150ms;
    static constexpr Duration takeover_time = 200ms;

    explicit SimLun(size_t sectors) : current(sectors), durable(sectors) { model.reset(current); }

    // Notes the holder's heartbeat. It must be called before whatever stops it.
    void look(Simulator& simulator);
    void cut_power(Random& random);

    std::string volume = "uuid";
    std::string device = "device";
    Sectors current;
    Sectors durable;
    std::optional<Vault> vault;
    Model model;
    Duration latency = 2ms;
    unsigned failing_requests = 0;
    bool cancels_requests = false;
    uint64_t reads = 0;
    uint64_t writes = 0;

    const class SimHome* holder = nullptr;
    Duration heartbeat{};
    uint64_t lock_generation = 10;
};

class SimHome final : public Home, private ByteStore {
public:
    SimHome(Program& its_program, SimLun& lun) : program(its_program), lun_(lun) {}

    // Waits out a silent holder. Fails with Code::locked for one that lives.
    Result<> lock();
    void unlock();

    ByteStore& disk() override { return *this; }
    Result<std::optional<Vault>> read_vault() override;
    Result<> write_vault(const Vault& vault) override;
    Result<Identity> identify() override { return Identity{lun_.device}; }
    Recipe recipe() override { return {"", {{"raw", lun_.volume, "lun", "/disk"}}, true}; }
    Result<> check_lease() override;
    uint64_t lock_stamp() override { return stamp_; }
    bool follows(uint64_t stamp) override { return stamp_ == stamp + 2; }

    Program& program;
    bool checks_order = false;  // a replay writes old data over new

private:
    Result<> reach(bool needs_lease = true);
    Result<> put(uint64_t offset, const Sectors& values, bool forced);

    Result<uint64_t> size() override { return lun_.current.size() * sector_size; }
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> flush() override;
    Result<> resize(uint64_t /*size*/) override { return fail(Code::unsupported, "not simulated"); }
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space) override;
    Result<> discard(uint64_t offset, uint64_t length) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;

    SimLun& lun_;
    uint64_t stamp_ = 0;
};

}  // namespace vmfs::flash::sim
