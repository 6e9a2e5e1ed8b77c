// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/path_set.h"

#include <algorithm>
#include <shared_mutex>

namespace vmfs {
namespace {

constexpr Duration least_login_time = 3s;

PathState state_for(PortAccess access) {
    if (access == PortAccess::none) return PathState::standby;
    return access == PortAccess::optimized ? PathState::optimized : PathState::non_optimized;
}

bool usable(PathState state) {
    return state <= PathState::non_optimized;
}

}  // namespace

std::string_view name_of(PathState state) {
    constexpr std::array names{"optimized", "non-optimized", "standby", "down", "absent"};
    return names.at(static_cast<size_t>(state));
}

PathSet::PathSet(Runtime& runtime, std::vector<std::unique_ptr<Path>> paths)
    : runtime_(runtime), paths_(std::move(paths)) {
    for (const auto& path : paths_) health_.push_back({{path->name()}});
}

PathSet::~PathSet() {
    cut_sessions(&Session::cut);
}

PathSet::Lane& PathSet::lane(Use use) {
    const std::pair key(&runtime_.current_loop(), use);
    for (const auto& [known, lane] : lanes_) {
        if (known == key) return *lane;
    }
    Lane& lane = *lanes_.emplace_back(key, std::make_unique<Lane>(runtime_)).second;
    lane.links.resize(paths_.size());
    for (Link& link : lane.links) link.preparing = std::make_unique<TaskMutex>(runtime_);
    return lane;
}

// The first path in the best state. With none usable, they take turns.
size_t PathSet::best_path() {
    auto best =
        std::ranges::min_element(health_, {}, [](const Health& h) { return h.status.state; });
    if (!usable(best->status.state)) {
        best = std::ranges::min_element(health_, {}, &Health::tried);
        best->tried = runtime_.now();
    }
    return best - health_.begin();
}

Result<> PathSet::discover(Duration timeout) {
    std::optional<Error> first_error;
    for (size_t path = 0; path < paths_.size(); path++) {
        Patience own(runtime_, timeout, 1s);
        auto session = paths_[path]->connect(own);
        Reply reply{Outcome::unsent};
        while (session) {
            reply = describe(**session, path, own);
            if (reply.outcome != Outcome::conflict || own.exhausted()) break;
            runtime_.sleep(5ms);
        }
        // A reservation that outlived its holder is for the retry loop to break.
        if (session && (reply.good() || reply.outcome == Outcome::conflict)) {
            const std::lock_guard lock(mutex_);
            lane(Use::ordinary).links[path].session = *session;
            continue;
        }
        if (session) (*session)->cut();
        const Code code = reply.outcome == Outcome::absent ? Code::not_found : Code::unreachable;
        const Error error = session ? Error{code, reply.detail} : session.error();
        // A portal that is down may come back, but one that leads elsewhere is a mistake.
        if (error.code != Code::unreachable && paths_.size() > 1) {
            return Failure(error.about(paths_[path]->name()));
        }
        set_state(path, PathState::down, error.message);
        if (!first_error) first_error = error;
    }
    const auto all = status();
    if (std::ranges::any_of(all, [](const auto& p) { return p.state != PathState::down; }))
        return {};
    return Failure(*first_error);
}

tl::expected<PathSet::Route, Reply> PathSet::route(Use use, Patience& patience) {
    std::unique_lock lock(mutex_);
    Lane& own = lane(use);
    const size_t path = best_path();
    const Link& link = own.links[path];
    if (link.checked_for == checks_ && !link.session->broken()) return Route{link.session, path};
    lock.unlock();
    return prepare(own, path, patience);
}

tl::expected<PathSet::Route, Reply> PathSet::prepare(Lane& lane, size_t path, Patience& patience) {
    Link& link = lane.links[path];
    // Whoever is connecting already does so for all of this loop's requests.
    if (!link.preparing->try_lock()) {
        if (link.preparing->try_lock_shared_until(patience.next_look()))
            link.preparing->unlock_shared();
        const std::lock_guard lock(mutex_);
        if (link.checked_for == checks_ && !link.session->broken())
            return Route{link.session, path};
        return tl::unexpected(Reply{Outcome::unsent, health_[path].status.problem});
    }
    const std::unique_lock turn(*link.preparing, std::adopt_lock);

    std::unique_lock lock(mutex_);
    const uint64_t checks = checks_;
    Route route{link.session, path};
    lock.unlock();
    // A portal that swallows packets must not use up the time that another one needs. But a
    // login that is cut short is begun again from nothing, so a slow one could never succeed.
    Patience connecting =
        patience.part(paths_.size() > 1 ? 2 * patience.tick() : 10s, least_login_time);
    const Finally charge([&] {
        connecting.exhausted();
        patience.settle(connecting);
    });
    if (!route.session || route.session->broken()) {
        auto session = paths_[path]->connect(connecting);
        if (!session) {
            set_state(path, PathState::down, session.error().message);
            return tl::unexpected(Reply{Outcome::unsent, session.error().message});
        }
        route.session = *session;
        cache_epoch_++;
        lock.lock();
        link.session = route.session;
        link.checked_for = 0;
        lane.connections++;
        lock.unlock();
    }

    Reply reply = check(*route.session, path, connecting);
    if (!reply.good()) {
        report(route, reply);
        if (reply.outcome == Outcome::lost) reply.outcome = Outcome::unsent;
        return tl::unexpected(std::move(reply));
    }
    lock.lock();
    link.checked_for = checks;
    return route;
}

Reply PathSet::describe(Session& session, size_t path, Patience& patience) {
    LunInfo found;
    Reply reply = past_unit_attentions([&] { return session.describe(found, patience); });
    if (!reply.good()) return reply;
    if (info_.size == 0) info_ = found;
    if (found.device_id != info_.device_id || found.sector_size != info_.sector_size) {
        return {Outcome::absent, fmt::format("it leads to another LUN, whose ID is {}, not {}",
                                             found.device_id, info_.device_id)};
    }
    set_state(path, state_for(found.access), "");
    return reply;
}

Reply PathSet::check(Session& session, size_t path, Patience& patience) {
    Reply reply = describe(session, path, patience);
    if (!reply.good()) return reply;

    std::unique_lock lock(mutex_);
    const Fingerprint fingerprint = fingerprint_;
    const uint64_t key = key_;
    lock.unlock();
    const auto send = [&](const LunCommand& command) {
        return past_unit_attentions([&] { return session.execute(command, patience); });
    };
    if (!fingerprint.bytes.empty()) {
        const Buffer sector(info_.sector_size);
        reply = send({Op::read, fingerprint.sector_offset, sector});
        if (!reply.good()) return reply;
        if (!same_bytes(sector.bytes(fingerprint.offset_in_sector, fingerprint.bytes.size()),
                        fingerprint.bytes)) {
            return {Outcome::absent, "the LUN there does not hold this volume"};
        }
    }
    if (key != 0) {
        reply = send({.op = Op::register_key, .key = key});
        if (reply.good()) reply = send({.op = Op::reserve_for_registrants, .key = key});
    }
    return reply;
}

void PathSet::report(const Route& route, const Reply& reply) {
    if (reply.cache_may_be_lost) cache_epoch_++;
    if (reply.outcome == Outcome::absent) {
        // Whatever appears at this address next must be checked afresh.
        route.session->cut();
        set_state(route.path, PathState::absent, reply.detail);
    } else if (reply.outcome == Outcome::standby) {
        set_state(route.path, PathState::standby, reply.detail);
    } else if (route.session->broken()) {
        set_state(route.path, PathState::down, reply.detail);
    } else if (reply.good()) {
        std::unique_lock lock(mutex_);
        const bool recovered = !usable(health_[route.path].status.state);
        lock.unlock();
        if (recovered) set_state(route.path, PathState::non_optimized, "");
    }
}

void PathSet::probe(size_t path, Patience& patience) {
    std::unique_lock lock(mutex_);
    Lane& own = lane(Use::ordinary);
    const Link& link = own.links[path];
    const Route route{link.session, path};
    const bool ready = link.checked_for == checks_ && !link.session->broken();
    lock.unlock();
    if (!ready) {
        (void)prepare(own, path, patience);
    } else if (const Reply reply = describe(*route.session, path, patience); !reply.good()) {
        report(route, reply);
    }
}

void PathSet::set_state(size_t path, PathState state, std::string problem) {
    std::unique_lock lock(mutex_);
    Health& health = health_[path];
    if (!problem.empty() || usable(state)) health.status.problem = std::move(problem);
    if (std::exchange(health.status.state, state) == state) return;
    health.since = health.tried = runtime_.now();
    const PathStatus status = health.status;
    const auto listener = listener_;
    lock.unlock();
    if (listener) listener(status);
}

void PathSet::expect(Fingerprint fingerprint) {
    const std::lock_guard lock(mutex_);
    fingerprint_ = std::move(fingerprint);
    checks_++;
}

void PathSet::register_with(uint64_t key) {
    const std::lock_guard lock(mutex_);
    key_ = key;
    checks_++;
}

void PathSet::name_each_session() {
    for (const auto& path : paths_) path->name_each_session();
    cut_sessions(&Session::cut);
}

TaskMutex& PathSet::reservation_turn() {
    const std::lock_guard lock(mutex_);
    return lane(Use::reserving).reservation_turn;
}

void PathSet::cut_sessions(void (Session::*cut)(), const Loop* only) {
    const std::lock_guard lock(mutex_);
    for (const auto& [key, lane] : lanes_) {
        for (const Link& link : lane->links) {
            if (link.session && (only == nullptr || key.first == only)) (*link.session.*cut)();
        }
    }
}

void PathSet::reset_lun(Patience& patience) {
    std::unique_lock lock(mutex_);
    const size_t path = best_path();
    lock.unlock();
    Patience brief = patience.part(3 * patience.tick(), least_login_time);
    if (const auto session = paths_[path]->connect(brief)) {
        (*session)->execute({Op::reset}, brief);  // if it fails, the conflicts bring us back
        (*session)->cut();
    }
    patience.settle(brief);
}

uint64_t PathSet::connections_here() {
    const std::lock_guard lock(mutex_);
    return lane(Use::ordinary).connections;
}

std::optional<Instant> PathSet::absent_since() {
    const std::lock_guard lock(mutex_);
    Instant latest{};
    for (const Health& health : health_) {
        if (health.status.state != PathState::absent) return std::nullopt;
        latest = std::max(latest, health.since);
    }
    return latest;
}

std::vector<PathStatus> PathSet::status() {
    const std::lock_guard lock(mutex_);
    std::vector<PathStatus> all;
    all.reserve(health_.size());
    for (const Health& health : health_) all.push_back(health.status);
    return all;
}

void PathSet::on_change(std::function<void(const PathStatus&)> listener) {
    const std::lock_guard lock(mutex_);
    listener_ = std::move(listener);
}

}  // namespace vmfs
