// SPDX-License-Identifier: GPL-2.0-or-later
// A LUN that hides the SAN: it splits requests, retries, fails over, and keeps to
// the lease. Any loop may use it. Offsets and lengths are whole sectors.
//
// The first LUN of a spanned volume is the head of the others, its parts. They keep to its
// lease, and an offset's top byte says which part it is in.
#pragma once

#include <span>

#include "base/store.h"
#include "lun/lease.h"
#include "lun/quarantine.h"
#include "lun/retry.h"

namespace vmfs {

// Long enough for the two minutes that arrays allow a controller's failover, and the logins after.
inline constexpr Duration guest_io_timeout = 180s;

struct LunSettings {
    Duration io_timeout = 30s;
    Duration fixed_retry_delay = 0s;  // if set, replaces adaptive retries
    bool may_break_reservations = true;
    const std::atomic<bool>* is_exiting = nullptr;  // see Cutoff
};

// How one request is to be treated.
struct Terms {
    Duration patience;
    bool leased = true;
    // A write that can do no harm by landing late needs no wait after it is lost.
    bool harmless_if_late = false;
    // How long to wait for one answer at first; 0 for the default.
    Duration attempt_limit = 0s;
    PathSet::Use use = PathSet::Use::ordinary;
    // A member's write that cannot be left undone waits until the array has space for it.
    bool must_land = false;
};

struct SectorWrite {
    uint64_t offset;
    ConstBytes data;
};

inline constexpr size_t most_parts = 32;
inline constexpr unsigned part_shift = 56;
constexpr uint64_t start_of_part(uint64_t part) {
    return part << part_shift;
}
constexpr size_t part_of(uint64_t offset) {
    return offset >> part_shift;
}
constexpr uint64_t within_part(uint64_t offset) {
    return offset - start_of_part(part_of(offset));
}

class Lun {
public:
    // Fails at once if no path works. `name` holds no secret.
    static Result<std::unique_ptr<Lun>> open(Runtime& runtime, std::string name,
                                             std::vector<std::unique_ptr<Path>> paths,
                                             LunSettings settings);
    Lun(Runtime& runtime, std::string name, std::vector<std::unique_ptr<Path>> paths,
        LunSettings settings);

    ~Lun();

    Runtime& runtime() { return runtime_; }
    [[nodiscard]] const std::string& name() const { return name_; }
    [[nodiscard]] const LunInfo& info() const { return paths_->info(); }
    [[nodiscard]] const LunTiming& timing() const { return timing_; }
    PathSet& paths() { return *paths_; }
    Lease& lease() { return head_->lease_; }
    RetryTimer& retries() { return retries_; }

    // The size in info() is that of the opening. This one follows measure().
    [[nodiscard]] uint64_t size() const { return std::max(info().size, measured_.load()); }
    Result<uint64_t> measure();

    // From now on it keeps to the head's lease and timing, and must die first. Without a
    // number, it is no part: its reservations are never broken, and its lost writes hold back only
    // its own.
    void follow(Lun& head, std::optional<size_t> number);
    // Adds a follower that has the next number. One at a time.
    void attach(std::unique_ptr<Lun> part);
    // The head counts as part 0.
    [[nodiscard]] size_t part_count() const { return part_count_; }
    Lun& part(size_t number) { return number == 0 ? *this : *parts_.at(number); }
    Result<Lun*> part_at(uint64_t offset);
    // Changes whenever the array may have lost its volatile cache, for any part.
    uint64_t cache_epoch();
    // See PathSet. For all parts.
    uint64_t lost_writes();
    // The last time at which this process could not get its commands through to the first LUN.
    Instant last_outage();
    void note_outage() { last_pause_ = runtime_.now(); }

    // For a LUN that was opened without that right, once it is known to be ours.
    void allow_breaking_reservations() { may_break_reservations_ = true; }
    // Only before a second loop uses the LUN.
    void set_timing(const LunTiming& timing);
    // For this LUN and its followers, from their next requests.
    void set_io_timeout(Duration timeout) { io_timeout_ = timeout; }
    // Its own, and then its followers'.
    std::vector<std::shared_ptr<PathSet>> all_paths();
    void use_array_fencing(uint64_t key);
    [[nodiscard]] uint64_t fencing_key() const { return fencing_key_; }

    // For a request that fails after the I/O timeout.
    Terms bounded();
    // It ends early if the LUN is shut down.
    Patience patience(Duration budget) { return {runtime_, budget, timing_.tick, &head_->cutoff_}; }
    // Fails with Code::device_lost while every path has long said that the LUN is not there.
    Result<> check_present();
    // Whether another session's reservation is keeping our commands out.
    [[nodiscard]] bool meets_reservation() const { return conflicts_since_.load() != forever; }
    // Says that the lease has lapsed or is back. During an outage that has already
    // outlasted the I/O timeout, bounded requests fail at once.
    void set_fenced(bool fenced);
    // Fails every request, now and from now on.
    void shut_down();
    // Ends the sessions in good order, if that takes no more than a moment, and shuts down.
    void log_out();
    // Background work, for a member to call every tick: see PathSet::tend() and Quarantine.
    void tend();

    Result<> read(uint64_t offset, IoVector data, const Terms& terms);
    Result<> write(uint64_t offset, IoVector data, Durability durability, const Terms& terms);
    Result<> flush(const Terms& terms);
    // Makes all of them durable, in no order, even if the array loses its cache meanwhile.
    Result<> write_durably(std::span<const SectorWrite> writes, const Terms& terms);

    // One command to this part, retried until its outcome is final. A miscompare is a reply,
    // and the other final outcomes but `good` are errors.
    struct Answer {
        Outcome outcome;
        Route route;
    };
    Result<Answer> run(const LunCommand& command, const Terms& terms);

    // Whether a write on these terms goes on waiting, if the array turned it away for lack of
    // space at `first_refusal`. A pool that refuses the heartbeat too is an outage like any other.
    bool waits_for_space(const Terms& terms, Instant first_refusal);
    // Holds leased writes back until one that was just lost on this route can no longer land.
    void quarantine(const Route& route = nullptr);
    Result<> await_lost_writes();
    [[nodiscard]] Failure error_for(const Reply& reply) const;

private:
    class Request;  // in request.cpp

    Quarantine& own_quarantine() { return number_ ? head_->quarantine_ : quarantine_; }
    void break_reservation(Patience& patience);
    Result<> transfer(Op op, uint64_t offset, IoVector data, bool fua, const Terms& terms);
    Result<> flush_parts(std::span<Lun* const> parts, const Terms& terms);

    Runtime& runtime_;
    const std::string name_;
    const Duration fixed_retry_delay_;
    std::atomic<Duration> io_timeout_;
    LunTiming timing_;
    std::atomic<uint64_t> fencing_key_{0};
    Cutoff cutoff_;
    Lease lease_;
    RetryTimer retries_;
    const std::shared_ptr<PathSet> paths_;
    Quarantine quarantine_;

    std::atomic<Instant> last_pause_{Instant()};
    std::atomic<Instant> fenced_since_{forever};
    std::atomic<Instant> conflicts_since_{forever};
    std::atomic<bool> may_break_reservations_;
    std::atomic<uint64_t> measured_{0};

    Lun* head_ = this;  // whose lease, quarantine and fencing count
    std::optional<size_t> number_ = 0;
    std::mutex followers_mutex_;
    std::vector<Lun*> followers_;
    std::array<std::unique_ptr<Lun>, most_parts> parts_;  // destroyed first
    std::atomic<size_t> part_count_{1};
};

}  // namespace vmfs
