// SPDX-License-Identifier: GPL-2.0-or-later
// What a transport (iSCSI, a plain file, the simulator) provides: one attempt at one
// command. Retries, leases and failover are above it, in Lun.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "base/io_vector.h"
#include "base/runtime.h"

namespace vmfs {

class Lease;
class Patience;

enum class Op {
    test,
    read,
    write,
    flush,
    compare_and_write,  // the data is the expected sector, then its replacement
    reserve,
    release,
    reset,  // LOGICAL UNIT RESET
    // These three take `length` bytes from `offset`.
    write_same,  // the data is one sector
    unmap,
    copy,        // EXTENDED COPY, from `source`
    map_status,  // GET LBA STATUS, from `offset`
    raw,
    // Persistent reservations, all of type "write exclusive, all registrants".
    register_key,  // a key of 0 unregisters
    reserve_for_registrants,
    preempt,
    preempt_and_abort,
    read_keys,
};

struct LunInfo;

enum class Direction { none, in, out };

// A command that we do not interpret, with the target's answer as it came.
struct RawCommand {
    std::array<uint8_t, 16> cdb{};
    size_t cdb_size = 0;
    Direction direction = Direction::none;
    bool verbatim = false;  // any answer counts as good, and is not retried

    int status = 0;
    std::vector<uint8_t> sense = {};
    size_t untransferred = 0;
};

struct LunCommand {
    Op op;
    uint64_t offset = 0;  // bytes
    IoVector data = {};
    bool fua = false;
    uint64_t key = 0;
    uint64_t victim_key = 0;
    uint64_t length = 0;
    const LunInfo* source = nullptr;
    const LunInfo* destination = nullptr;
    uint64_t source_offset = 0;
    RawCommand* raw = nullptr;

    // No byte of the command may be sent once this lease has lapsed, or after send_by.
    const Lease* lease = nullptr;
    Instant send_by = forever;
};

enum class Outcome {
    good,
    miscompare,

    // Not carried out; worth another attempt.
    conflict,
    busy,
    queue_full,
    unit_attention,
    not_ready,
    standby,  // ALUA: this port does not serve the LUN now
    unsent,   // the session is broken, or the lease had lapsed
    absent,   // the target says that it has no such LUN

    aborted,  // perhaps partly carried out, and certainly over
    lost,     // no answer: it may have landed, and may still land

    // Final.
    no_space,
    write_protected,
    unsupported,
    failed,
};

struct Reply {
    Outcome outcome = Outcome::good;
    std::string detail = {};
    bool cache_may_be_lost = false;  // the device says that it was reset or powered on

    [[nodiscard]] bool good() const { return outcome == Outcome::good; }
};

// A port's ALUA state, best first.
enum class PortAccess { optimized, non_optimized, none };

struct LunInfo {
    uint64_t size = 0;
    uint32_t sector_size = 512;
    uint32_t physical_block_size = 512;
    uint64_t unmap_granularity = 0;  // bytes; 0 if unknown
    uint64_t first_aligned = 0;      // the first offset at which those two units begin
    uint32_t max_transfer = 1 << 20;
    uint64_t max_unmap = 0;  // bytes in one command; 0 unless the LUN says that it is thin
    bool read_only = false;
    bool has_fua = true;
    std::string device_id;  // empty if the device has none
    PortAccess access = PortAccess::optimized;
};

// One connection, and so one I_T nexus. Commands come from the loop that made it.
class Session {
public:
    virtual ~Session() = default;

    // When patience runs out, the session breaks, so the data is never touched afterwards.
    virtual Reply execute(const LunCommand& command, Patience& patience) = 0;
    virtual Reply describe(LunInfo& info, Patience& patience) = 0;

    // These may be called from any thread.
    [[nodiscard]] virtual bool broken() = 0;
    // Breaks the session, and discards all that it has not sent.
    virtual void cut() = 0;
    // The same, but only if a command with a lease is in flight.
    virtual void cut_if_leased() = 0;
};

// One way to a LUN.
class Path {
public:
    virtual ~Path() = default;
    [[nodiscard]] virtual std::string name() const = 0;
    virtual Result<std::shared_ptr<Session>> connect(Patience& patience) = 0;
    // Gives each later session an initiator name of its own, for a target that tells
    // registrants apart by name alone (Linux LIO).
    virtual void name_each_session() {}
};

}  // namespace vmfs
