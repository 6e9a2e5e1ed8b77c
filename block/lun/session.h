// SPDX-License-Identifier: GPL-2.0-or-later
// What a transport (iSCSI, a plain file, the simulator) provides: one attempt at one
// command. Retries, leases and failover are above it, in Lun.
#pragma once

#include <array>
#include <map>
#include <optional>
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
    echo,   // a ping too long for one packet, which the target sends back
    // These three take `length` bytes from `offset`.
    write_same,  // the data is one sector
    unmap,
    copy,        // EXTENDED COPY, from `source`
    map_status,  // GET LBA STATUS, from `offset`
    raw,
    // Persistent reservations, all of type "write exclusive, all registrants".
    register_key,  // a key of 0 unregisters
    reserve_for_registrants,
    preempt_and_abort,
    clear_keys,  // everybody's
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
    // It is not sent between news that the device may have changed and the next describe().
    bool needs_known_device = false;
    // How much longer than its patience the session may wait for the target to abort it.
    Duration abort_time = 0s;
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
    standby,      // ALUA: this port does not serve the LUN now
    unavailable,  // this port cannot reach the LUN
    unsent,       // the session is broken, or the lease had lapsed
    refused,      // the target did not accept the login
    absent,       // the target says that it has no such LUN
    foreign,      // another device has the LUN's number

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

    // News of earlier events.
    bool cache_may_be_lost = false;
    bool write_was_lost = false;  // after it had been acknowledged
    bool device_may_differ = false;
    bool access_has_changed = false;   // of some ALUA port group
    bool commands_were_ended = false;  // every initiator's, by a reset

    [[nodiscard]] bool good() const { return outcome == Outcome::good; }
};

// A port's ALUA state, best first.
enum class PortAccess { optimized, non_optimized, standby, unavailable };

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
    std::string vendor = {};
    std::string product = {};
    std::string revision = {};

    // ALUA, as the port that was asked sees it.
    PortAccess access = PortAccess::optimized;
    std::optional<uint16_t> port_group = {};
    std::map<uint16_t, PortAccess> port_groups = {};
};

enum class Questions {
    all,
    identity,  // what INQUIRY tells, which no reservation keeps out
    access,    // the ALUA states, for the port group that the LunInfo names already
};

// What a LUN's sessions have heard of its volatile cache. Each counts its news as the answer
// arrives, since a later flush may be answered before the task of that command runs again.
struct CacheNews {
    std::atomic<uint64_t> losses{0};       // that may have happened
    std::atomic<uint64_t> lost_writes{0};  // that had been acknowledged
};

struct NewsReport {
    std::shared_ptr<CacheNews> news;
    // Most targets greet a new session with news of a reset, which its login has covered already.
    bool counts_losses = false;

    void take(Op op, const Reply& reply) const {
        // A flush that was begun and has failed may have dropped what it could not write.
        const bool has_failed =
            reply.outcome == Outcome::not_ready || reply.outcome >= Outcome::aborted;
        const bool is_loss = reply.cache_may_be_lost || (op == Op::flush && has_failed);
        if (!news) return;
        if (reply.write_was_lost || (counts_losses && is_loss)) news->losses++;
        if (reply.write_was_lost) news->lost_writes++;
    }
};

// One connection. Any loop may use it.
class Session {
public:
    virtual ~Session() = default;

    // When patience runs out, the session breaks, so the data is never touched afterwards.
    virtual Reply execute(const LunCommand& command, Patience& patience) = 0;
    virtual Reply describe(Questions questions, LunInfo& info, Patience& patience) = 0;

    // From now on.
    virtual void pass_news_to(NewsReport report) = 0;

    // A login ends the commands of every earlier session with the same Initiator and this port.
    [[nodiscard]] virtual std::string target_port() const = 0;

    // These do not wait, and may be called from any thread.
    [[nodiscard]] virtual bool broken() = 0;
    // Takes no more commands, and ends in good order once those in flight have.
    virtual void log_out() = 0;
    // Breaks the session, and discards all that it has not sent.
    virtual void cut() = 0;
    // The same, but only if a command with a lease is in flight.
    virtual void cut_if_leased() = 0;
};

// Our end of an I_T nexus.
struct Initiator {
    uint64_t id = 0;  // iSCSI's ISID is made from it
    // Also puts the ID into the initiator's name, for a target that tells registrants apart by
    // name alone (Linux LIO).
    bool has_own_name = false;
};

// One way to a LUN.
class Path {
public:
    virtual ~Path() = default;
    [[nodiscard]] virtual std::string name() const = 0;
    // Code::timed_out if the target took the connection, and has not answered the login.
    virtual Result<std::shared_ptr<Session>> connect(Initiator initiator, Patience& patience) = 0;
};

}  // namespace vmfs
