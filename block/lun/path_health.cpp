// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/path_health.h"

#include <algorithm>

#include "base/safety.h"

namespace vmfs {
namespace {

// In ticks, of which a heartbeat period has two.
constexpr int ticks_of_refusals = 2;
constexpr int ticks_of_first_rest = 20;  // of a sick path
constexpr int ticks_between_visits = 400;

constexpr Duration only_login_time = 10s;  // where there is no other path to hurry to
constexpr Duration longest_login_time = 30s;

bool is_usable(PathState state) {
    return state <= PathState::non_optimized;
}

Duration doubled(Duration length, unsigned times, unsigned most_times) {
    return length * (1 << std::min(times, most_times));
}

}  // namespace

std::string_view name_of(PathState state) {
    constexpr std::array names{"optimized", "non-optimized", "standby", "down", "absent"};
    return names.at(static_cast<size_t>(state));
}

PathHealth::PathHealth(Runtime& runtime, std::vector<std::unique_ptr<Path>> paths)
    : runtime_(runtime) {
    for (auto& path : paths)
        paths_.push_back(std::make_shared<PathRecord>(std::move(path), runtime_.random()));
    usable_ = paths_.size();
    choose();
}

void PathHealth::set_timing(const LunTiming& timing) {
    const std::lock_guard lock(mutex_);
    timing_ = timing;
    // An outage that was over before the volume was known is not one that its members have seen.
    last_outage_ = {};
}

void PathHealth::replace(const std::vector<std::shared_ptr<Path>>& paths,
                         const std::vector<PathRef>& added) {
    Lock lock(mutex_);
    std::vector<PathRef> old = std::exchange(paths_, {});
    old.insert(old.end(), added.begin(), added.end());
    for (const auto& path : paths) {
        const auto known = std::ranges::find(old, path->name(), &PathRecord::name);
        // Two changes can cross.
        PathRecord& record = *paths_.emplace_back(
            known != old.end() ? *known : std::make_shared<PathRecord>(path, runtime_.random()));
        if (known != old.end()) old.erase(known);
        record.path_ = path;
        // The new login may be all that it needed.
        if (record.fault_ == Fault::unreachable) record.next_login_ = record.next_visit_ = {};
    }
    for (const PathRef& removed : old) removed->is_in_service_ = false;
    current_ = paths_.front();
    conclude(lock);
}

void PathHealth::on_change(std::function<void(const PathStatus&)> listener) {
    const std::lock_guard lock(mutex_);
    listener_ = std::move(listener);
}

std::vector<PathRef> PathHealth::all() {
    const std::lock_guard lock(mutex_);
    return paths_;
}

std::vector<PathStatus> PathHealth::status() {
    const std::lock_guard lock(mutex_);
    std::vector<PathStatus> all;
    all.reserve(paths_.size());
    for (const PathRef& path : paths_)
        all.push_back({path->name_, path->state_, path->problem_.detail});
    return all;
}

PathRef PathHealth::current() {
    const std::lock_guard lock(mutex_);
    if (usable_ == 0) choose();
    return current_;
}

PathRef PathHealth::take_due_visit() {
    const std::lock_guard lock(mutex_);
    const Instant now = runtime_.now();
    for (const PathRef& path : paths_) {
        if (path == current_ || now < path->next_visit_) continue;
        path->next_visit_ = now + runtime_.jittered(4 * timing_.tick);
        return path;
    }
    return nullptr;
}

PathHealth::Login PathHealth::plan_login(const PathRecord& path) {
    const std::lock_guard lock(mutex_);
    // A portal that swallows packets must not use up the time that another one needs. But a login
    // that is cut short begins again from nothing, and after a restart the target has a queue.
    Duration limit = std::max(2 * timing_.tick, least_login_time);
    if (paths_.size() == 1) limit = only_login_time;
    if (usable_ == (is_usable(path.state_) ? 1 : 0))
        limit = std::max(limit, std::min(doubled(limit, path.slow_logins_, 4), longest_login_time));
    const Reply& problem = path.problem_;
    const bool is_telling = problem.outcome == Outcome::refused || path.fault_ >= Fault::lacks_lun;
    return {path.path_,
            limit,
            runtime_.now() >= path.next_login_,
            {is_telling ? problem.outcome : Outcome::unsent,
             problem.detail.empty() ? "a login is under way" : problem.detail}};
}

void PathHealth::set_fault(PathRecord& path, Fault fault, const Reply& reply) {
    if (std::exchange(path.fault_, fault) != fault) path.faulty_since_ = runtime_.now();
    path.problem_ = {reply.outcome, reply.detail};
}

// Logins that a port answers cost it more than those that never reach it.
void PathHealth::put_off(PathRecord& path, bool was_answered) {
    const Instant now = runtime_.now();
    if (now < path.next_login_) return;
    const unsigned earlier = path.failures_++;
    const Duration tick = timing_.tick;
    // Well within the takeover time, for the sake of watchers that have not seen the outage.
    const Duration pause =
        was_answered
            ? std::min(doubled(tick * static_cast<int>(paths_.size()), earlier, 2), 5 * tick)
            : std::min(doubled(25ms, earlier, 10), tick);
    path.next_login_ = now + runtime_.jittered(pause);
    const Duration until_visit =
        std::min(doubled(2 * tick, earlier, 5), (was_answered ? 40 : 10) * tick);
    path.next_visit_ = std::max(path.fault_ == Fault::sick ? path.next_visit_ : now,
                                now + runtime_.jittered(until_visit));
}

void PathHealth::strike(PathRecord& path, const Reply& reply) {
    const Instant now = runtime_.now();
    if (path.fault_ != Fault::none) {
        // Its turn as the last resort has failed too.
        return put_off(path, reply.outcome != Outcome::lost);
    }
    RARE("a path is demoted");
    if (now - path.last_strike_ > ticks_between_visits * timing_.tick) path.strikes_ = 0;
    path.last_strike_ = now;
    path.next_visit_ = now + doubled(ticks_of_first_rest * timing_.tick, path.strikes_++, 4);
    set_fault(path, Fault::sick, reply);
    // Every process of every host may have lost its sessions at this moment.
    const Duration spread = timing_.tick / 8;
    for (const PathRef& any : paths_)
        any->next_login_ = std::max(any->next_login_, now + runtime_.jittered(spread));
    path.next_login_ += spread;
}

void PathHealth::clear_fault(PathRecord& path) {
    path.fault_ = Fault::none;
    path.problem_ = {};
    path.refusing_since_ = forever;
    path.failures_ = 0;
    path.next_login_ = {};
    path.next_visit_ = runtime_.now() + runtime_.jittered(2 * ticks_between_visits * timing_.tick);
}

Reply PathHealth::note_failed_login(PathRecord& path, const Error& error) {
    Reply reply{error.code == Code::denied ? Outcome::refused : Outcome::unsent, error.message};
    Lock lock(mutex_);
    if (error.code == Code::timed_out) path.slow_logins_++;
    put_off(path, error.code == Code::denied);
    set_fault(path, path.fault_ == Fault::sick ? Fault::sick : Fault::unreachable, reply);
    conclude(lock);
    return reply;
}

void PathHealth::learn_access(const LunInfo& found) {
    for (const PathRef& path : paths_) {
        const auto group = found.port_groups.find(path->port_group_.value_or(0));
        if (!path->port_group_ || group == found.port_groups.end()) continue;
        const bool has_changed = std::exchange(path->access_, group->second) != group->second;
        if (has_changed && path->access_ <= PortAccess::non_optimized) {
            if (path->fault_ == Fault::unavailable) clear_fault(*path);
            if (path->fault_ == Fault::none) path->next_login_ = {};
        }
    }
}

void PathHealth::note_failed_trial(PathRecord& path, const Reply& reply) {
    if (reply.outcome >= Outcome::standby && reply.outcome <= Outcome::foreign)
        return note_reply(path, reply, forever);
    Lock lock(mutex_);
    path.fault_ = Fault::none;
    strike(path, reply);
    conclude(lock);
}

std::optional<uint16_t> PathHealth::port_group_worth_asking(const PathRecord& path) {
    const std::lock_guard lock(mutex_);
    return paths_.size() > 1 ? path.port_group_ : std::nullopt;
}

void PathHealth::note_access(const LunInfo& found) {
    Lock lock(mutex_);
    learn_access(found);
    conclude(lock);
}

void PathHealth::note_passed(PathRecord& path, const LunInfo& found, bool is_trial) {
    Lock lock(mutex_);
    path.slow_logins_ = 0;
    path.port_group_ = found.port_group;
    path.access_ = found.access;
    learn_access(found);
    if (found.access > PortAccess::non_optimized) {
        path.fault_ = Fault::none;
        path.problem_ = {};
        put_off(path, true);
        // The other paths will tell when that changes.
        path.next_visit_ = runtime_.now() + runtime_.jittered(ticks_between_visits * timing_.tick);
    } else if (path.fault_ != Fault::sick || is_trial || usable_ == 0) {
        clear_fault(path);
    }
    conclude(lock);
}

// When the whole array is busy, each path's turn is longer than its last.
void PathHealth::note_refusal(PathRecord& path, const Reply& reply, Instant held_since) {
    const Instant now = runtime_.now();
    path.refusing_since_ = std::min({path.refusing_since_, held_since, now});
    const bool was_sick_lately = now - path.last_strike_ <= ticks_between_visits * timing_.tick;
    const Duration enough =
        doubled(ticks_of_refusals * timing_.tick, was_sick_lately ? path.strikes_ : 0, 1);
    if (paths_.size() == 1 || now - path.refusing_since_ < enough) return;
    strike(path, {reply.outcome, "it keeps turning commands away: " + reply.detail});
}

void PathHealth::note_reply(PathRecord& path, const Reply& reply, Instant held_since) {
    Lock lock(mutex_);
    switch (reply.outcome) {
        case Outcome::good:
        case Outcome::miscompare:
            path.refusing_since_ = forever;
            if (usable_ > 0 || &path != current_.get()) return;
            clear_fault(path);
            path.access_ = std::min(path.access_, PortAccess::non_optimized);
            break;
        case Outcome::busy:
        case Outcome::queue_full:
        case Outcome::not_ready:
        case Outcome::aborted:
            note_refusal(path, reply, held_since);
            break;
        case Outcome::standby:
            path.access_ = PortAccess::standby;
            put_off(path, true);
            break;
        case Outcome::unavailable:
        case Outcome::absent:
        case Outcome::foreign:
            put_off(path, true);
            set_fault(path,
                      reply.outcome == Outcome::unavailable ? Fault::unavailable
                      : reply.outcome == Outcome::absent    ? Fault::lacks_lun
                                                            : Fault::foreign,
                      reply);
            break;
        case Outcome::lost:
            strike(path, reply);
            break;
        default:
            return;
    }
    conclude(lock);
}

void PathHealth::note_dropped_session() {
    const std::lock_guard lock(mutex_);
    last_outage_ = runtime_.now();
}

Instant PathHealth::last_outage() {
    const std::lock_guard lock(mutex_);
    return usable_ == 0 ? runtime_.now() : last_outage_;
}

PathState PathHealth::state_of(const PathRecord& path, bool is_missing) const {
    if (is_missing || path.fault_ == Fault::foreign) return PathState::absent;
    if (path.fault_ != Fault::none) return PathState::down;
    constexpr std::array states{PathState::optimized, PathState::non_optimized, PathState::standby,
                                PathState::down};
    return states.at(static_cast<size_t>(path.access_));
}

void PathHealth::choose() {
    if (usable_ > 0) {
        current_ = *std::ranges::min_element(
            paths_, {}, [](const PathRef& path) { return std::pair(path->state_, path->rank_); });
    } else if (const Instant now = runtime_.now(); now < current_->next_login_) {
        const PathRef& next = *std::ranges::min_element(paths_, {}, &PathRecord::next_login_);
        if (next->next_login_ <= now) current_ = next;
    }
    for (const PathRef& path : paths_)
        path->is_in_service_ = is_usable(path->state_) || path == current_;
}

void PathHealth::conclude(Lock& lock) {
    const bool is_missing = std::ranges::all_of(
        paths_, [](const PathRef& path) { return path->fault_ >= Fault::lacks_lun; });
    std::vector<PathStatus> changes;
    size_t usable = 0;
    Instant gone_at;
    for (const PathRef& path : paths_) {
        const PathState state = state_of(*path, is_missing);
        if (path->fault_ == Fault::none)
            path->problem_.detail = state == PathState::down ? "its port group is unavailable" : "";
        if (std::exchange(path->state_, state) != state)
            changes.push_back({path->name_, state, path->problem_.detail});
        usable += is_usable(state) ? 1 : 0;
        gone_at = std::max(gone_at, path->faulty_since_ + (path->fault_ == Fault::foreign
                                                               ? timing_.declare_lost_after
                                                               : timing_.declare_missing_after()));
    }
    gone_at_ = is_missing ? gone_at : forever;
    if (usable_.exchange(usable) == 0 && !changes.empty()) last_outage_ = runtime_.now();
    choose();
    const auto listener = listener_;
    lock.unlock();
    for (const PathStatus& change : changes) {
        if (listener) listener(change);
    }
}

}  // namespace vmfs
