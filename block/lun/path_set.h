// SPDX-License-Identifier: GPL-2.0-or-later
// The sessions that a process keeps to one LUN, and which of them a command takes.
//
// A lane is a place for one session. All loops share the ordinary lane, but an IOThread gets one of
// its own as soon as tend() has logged in for it. Any loop may use this.
#pragma once

#include "base/sync.h"
#include "lun/device_check.h"
#include "lun/nexus_pool.h"

namespace vmfs {

struct LunAddress;

class PathSet : public Loop::User, public std::enable_shared_from_this<PathSet> {
public:
    enum class Use {
        ordinary,
        heartbeat,
        // Another command could swallow the unit attention that tells a reservation of a reset.
        reserving,
        // For a registration that must outlast the process, under an ID that nothing else gets.
        keeper,
    };

    PathSet(Runtime& runtime, std::vector<std::unique_ptr<Path>> paths);

    // Tries each path once, and learns what the LUN is from the first that works.
    Result<> discover();
    // Refuses paths that lead elsewhere, and a set with no path that is known to work.
    Result<> change(std::vector<std::unique_ptr<Path>> paths);
    // What the paths were made from. Null in the simulator.
    std::shared_ptr<const LunAddress> address();
    void set_address(std::shared_ptr<const LunAddress> address);

    [[nodiscard]] const LunInfo& info() const { return device_.info(); }
    PathHealth& health() { return health_; }
    NexusPool& nexuses() { return nexuses_; }
    std::vector<PathStatus> status() { return health_.status(); }

    // Runs `work` on a loop that never blocks: the one that made this, or that of `other`. QEMU's
    // main thread does block, and work that it had begun for everybody would hold up what it waits
    // for.
    template <typename Work>
    auto at_home(Work work) {
        Loop& home = *home_;
        return &home == &runtime_.current_loop() ? work() : run_on(runtime_, home, work);
    }
    void share_home_of(const PathSet& other) { home_ = other.home_.load(); }

    // A checked session on a path that is in service, or why this attempt found none.
    // Reading needs no registration, and a member that has been evicted must not make one.
    RouteOrReply route(Use use, bool only_reads, Patience& patience);
    // Takes note of what a command's reply says. `held_since` is when this path first turned the
    // request away.
    void report(const Route& route, const Reply& reply, Instant held_since = forever);
    // Logs in for the lanes that need it, moves them to the best path, and tries a path that is
    // due. Without `may_register`, it leaves the lanes alone. One task at a time.
    void tend(bool may_register, Patience& patience);

    // For a device that may be exchanged without any news of it.
    void ask_for_identity(Patience& patience);
    // Asks a lane's session what the LUN is now.
    Reply check_again(const Route& nexus, LunInfo& found, Patience& patience);

    // A session outside the lanes, which the caller retires. It has found our device.
    RouteOrReply visit(const NexusPool::Request& request, Patience& patience);
    // LOGICAL UNIT RESET, on a new session: a reservation keeps others from passing their checks.
    void reset_lun(Patience& patience);

    // These hold for existing sessions as well, from their next command.
    void expect(Fingerprint fingerprint) { device_.expect(std::move(fingerprint)); }
    void doubt_device();
    void doubt_cache() { news_->losses++; }
    // Every session registers this persistent-reservation key. 0 stops that.
    void register_with(uint64_t key) { key_ = key; }

    // For a LUN on which a guest makes reservations of its own, which belong to one session. No
    // IOThread gets another, and tend() neither moves it nor takes its unit attentions.
    void keep_to_one_session() { keeps_one_session_ = true; }

    // Keeps a lane's reservations from overlapping.
    TaskMutex& reservation_turn(Use use) { return lane_for(use).reservation_turn; }

    // Changes whenever the array may have lost its volatile cache.
    [[nodiscard]] uint64_t cache_epoch() const { return news_->losses + logins_; }
    // The same, but not for the logins of other lanes than the ordinary one.
    [[nodiscard]] uint64_t ordinary_epoch() const { return news_->losses + ordinary_logins_; }
    // Counts the array's reports that it has lost a write which it had acknowledged.
    [[nodiscard]] uint64_t lost_writes() const { return news_->lost_writes; }

    void on_loop_end(Loop& loop) override;

private:
    struct Lane {
        explicit Lane(Runtime& runtime) : preparing(runtime), reservation_turn(runtime) {}
        Route nexus;
        TaskMutex preparing;
        TaskMutex reservation_turn;
        bool has_ended = false;
    };
    struct Finding {
        Route nexus;
        LunInfo info;
        Reply reply;
        Error error;
    };

    Lane& lane_for(Use use) { return *lanes_.at(static_cast<size_t>(use)); }
    [[nodiscard]] bool is_ready(const Route& nexus, bool only_reads) const;
    RouteOrReply prepare_or_wait(Lane& lane, bool only_reads, Patience& patience);
    RouteOrReply prepare(Lane& lane, bool moves, bool only_reads, Patience& patience);
    Reply check(const Route& nexus, bool is_trial, Patience& patience);
    Reply ready_for_writes(const Route& nexus, Patience& patience);
    std::vector<Finding> look_through(const std::vector<PathRef>& paths);
    Result<> judge(Finding& finding, const PathRef& path);
    Route ready_nexus();
    void tend_lane(Lane& lane, Patience& patience);
    void ask_for_access(Patience& patience);
    void try_out(const PathRef& path, Patience& patience);

    Runtime& runtime_;
    const std::shared_ptr<CacheNews> news_ = std::make_shared<CacheNews>();
    PathHealth health_;
    NexusPool nexuses_;
    std::atomic<Loop*> home_;
    DeviceCheck device_;
    std::atomic<uint64_t> key_{0};
    std::atomic<bool> keeps_one_session_{false};
    std::atomic<uint64_t> logins_{0};
    std::atomic<uint64_t> ordinary_logins_{0};
    std::atomic<Instant> next_access_question_{Instant()};
    Instant next_identity_question_;
    std::array<std::unique_ptr<Lane>, 4> lanes_;  // by Use

    std::mutex mutex_;  // guards the rest, and each lane's nexus
    std::vector<std::pair<Loop*, std::shared_ptr<Lane>>> thread_lanes_;
    std::shared_ptr<const LunAddress> address_;
};

}  // namespace vmfs
