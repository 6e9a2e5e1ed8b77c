// SPDX-License-Identifier: GPL-2.0-or-later
// What is known of each path to a LUN, which of them carries the I/O, and when the others are worth
// a login. It does no I/O itself, and any thread may use it.
//
// One path carries everything, so that a process needs few sessions. It is the first of the best in
// an order that each process draws at random, which spreads a host's VMs over the ports.
#pragma once

#include "lun/lun_timing.h"
#include "lun/session.h"

namespace vmfs {

inline constexpr Duration least_login_time = 3s;

enum class PathState { optimized, non_optimized, standby, down, absent };
std::string_view name_of(PathState state);

struct PathStatus {
    std::string name;
    PathState state = PathState::optimized;
    std::string problem = {};
};

class PathRecord {
public:
    PathRecord(std::shared_ptr<Path> path, uint64_t rank)
        : name_(path->name()), rank_(rank), path_(std::move(path)) {}

    [[nodiscard]] const std::string& name() const { return name_; }
    // Whether a session on it may carry I/O: it is usable, or no other is and this has its turn.
    [[nodiscard]] bool is_in_service() const { return is_in_service_; }

private:
    friend class PathHealth;
    enum class Fault {
        none,
        unreachable,  // no login succeeds
        sick,         // it loses commands, or keeps turning them away
        unavailable,
        lacks_lun,
        foreign,
    };

    const std::string name_;
    const uint64_t rank_;
    std::atomic<bool> is_in_service_{true};

    // PathHealth's mutex guards the rest.
    std::shared_ptr<Path> path_;
    PathState state_ = PathState::optimized;
    PortAccess access_ = PortAccess::optimized;
    std::optional<uint16_t> port_group_;
    Fault fault_ = Fault::none;
    Reply problem_;
    Instant faulty_since_;
    Instant refusing_since_ = forever;
    Instant next_login_;
    Instant next_visit_;
    Instant last_strike_;
    unsigned strikes_ = 0;      // how often it has been sick lately
    unsigned failures_ = 0;     // in a row, of logins and checks
    unsigned slow_logins_ = 0;  // in a row
};

using PathRef = std::shared_ptr<PathRecord>;

class PathHealth {
public:
    PathHealth(Runtime& runtime, std::vector<std::unique_ptr<Path>> paths);

    void set_timing(const LunTiming& timing);
    // A path that keeps its name keeps its record and its sessions. The others' are in `added`.
    void replace(const std::vector<std::shared_ptr<Path>>& paths,
                 const std::vector<PathRef>& added);
    // Called without any lock of ours, on whichever thread saw the change.
    void on_change(std::function<void(const PathStatus&)> listener);

    std::vector<PathRef> all();
    std::vector<PathStatus> status();
    // The best usable path. With none usable, they take turns.
    PathRef current();
    [[nodiscard]] bool has_several_usable() const { return usable_ > 1; }
    // A path that is due for a trial, if any.
    PathRef take_due_visit();

    struct Login {
        std::shared_ptr<Path> path;
        Duration limit;
        bool is_due;    // it may have to pause after a failure
        Reply problem;  // why the last one failed
    };
    Login plan_login(const PathRecord& path);

    // Returns the failure as a reply.
    Reply note_failed_login(PathRecord& path, const Error& error);
    // A session has passed its check. Only a trial, or the lack of a better path, ends a sickness.
    void note_passed(PathRecord& path, const LunInfo& found, bool is_trial);
    void note_failed_trial(PathRecord& path, const Reply& reply);
    // Nothing without ALUA, or without another path to choose.
    std::optional<uint16_t> port_group_worth_asking(const PathRecord& path);
    void note_access(const LunInfo& found);
    // `held_since` is when this path first turned the request away.
    void note_reply(PathRecord& path, const Reply& reply, Instant held_since);

    // Whether every path has said for long enough that the LUN is not there.
    [[nodiscard]] bool is_gone(Instant now) const { return now >= gone_at_.load(); }
    // The array may have restarted, and the others' logins may be queueing.
    void note_dropped_session();
    // The last time at which that happened, or no path was usable.
    Instant last_outage();

private:
    using Fault = PathRecord::Fault;
    using Lock = std::unique_lock<std::mutex>;

    void strike(PathRecord& path, const Reply& reply);
    void set_fault(PathRecord& path, Fault fault, const Reply& reply);
    void put_off(PathRecord& path, bool was_answered);
    void clear_fault(PathRecord& path);
    void learn_access(const LunInfo& found);
    void note_refusal(PathRecord& path, const Reply& reply, Instant held_since);
    [[nodiscard]] PathState state_of(const PathRecord& path, bool is_missing) const;
    void choose();
    // Works out what follows from the changes, and drops the lock to tell the listener.
    void conclude(Lock& lock);

    Runtime& runtime_;
    std::atomic<size_t> usable_{0};
    std::atomic<Instant> gone_at_{forever};

    std::mutex mutex_;  // guards the rest
    LunTiming timing_;
    std::vector<PathRef> paths_;
    PathRef current_;
    Instant last_outage_;
    std::function<void(const PathStatus&)> listener_;
};

}  // namespace vmfs
