// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/nexus_pool.h"

#include <algorithm>

namespace vmfs {

struct InitiatorRecord {
    Initiator initiator;
    std::vector<std::weak_ptr<Nexus>> nexuses = {};
    bool is_logging_in = false;
    bool may_hold_reservation = false;
    // A login that we gave up on may yet be carried out, and would end a later one's session.
    Instant rests_until = {};

    [[nodiscard]] bool any_nexus(bool (*test)(Nexus&)) const {
        return std::ranges::any_of(nexuses, [&](const std::weak_ptr<Nexus>& known) {
            const Route nexus = known.lock();
            return nexus && test(*nexus);
        });
    }
    [[nodiscard]] bool is_in_use() const {
        return is_logging_in || any_nexus([](Nexus& nexus) { return !nexus.session->broken(); });
    }
    [[nodiscard]] bool has_loose_ends() const {
        return may_hold_reservation ||
               any_nexus([](Nexus& nexus) { return nexus.is_in_doubt && !nexus.is_over; });
    }

    // For a login that has just succeeded.
    void end_earlier_ones(const Nexus& later, bool on_any_path) const {
        for (const std::weak_ptr<Nexus>& known : nexuses) {
            const Route nexus = known.lock();
            if (nexus.get() == &later) return;
            if (nexus && nexus->session->target_port() == later.session->target_port() &&
                (on_any_path || nexus->path == later.path))
                nexus->is_over = true;
        }
    }
};

namespace {

constexpr Duration rest_after_slow_login = 60s;
// Longer than any command is waited for at first.
constexpr Duration longest_logout = 30s;

}  // namespace

std::shared_ptr<InitiatorRecord> NexusPool::take_id(const Request& request) {
    if (request.ending) {
        const auto& id = request.ending->initiator;
        return id->is_logging_in ? nullptr : id;
    }
    std::shared_ptr<InitiatorRecord> best;
    for (const auto& id : ids_) {
        if (request.is_id_private || id->is_in_use()) continue;
        if (id->has_loose_ends() && runtime_.now() >= id->rests_until) return id;
        if (!best && runtime_.now() >= id->rests_until) best = id;
    }
    if (best) return best;
    best = std::make_shared<InitiatorRecord>(
        InitiatorRecord{{runtime_.random(), names_each_session_}});
    if (!request.is_id_private) ids_.push_back(best);
    return best;
}

RouteOrReply NexusPool::log_in(const Request& request, Patience& patience, Error* error) {
    PathHealth::Login plan = health_.plan_login(*request.path);
    if (!request.is_unhurried && !plan.is_due) return tl::unexpected(std::move(plan.problem));
    cut_overdue();
    std::unique_lock lock(mutex_);
    const auto id = is_closed_ ? nullptr : take_id(request);
    if (!id) return tl::unexpected(Reply{Outcome::unsent, "no login can be made now"});
    id->is_logging_in = true;
    lock.unlock();

    auto session = [&] {
        PatienceShare share(patience, request.is_unhurried ? Patience::endless : plan.limit,
                            least_login_time);
        return plan.path->connect(id->initiator, share);
    }();

    lock.lock();
    id->is_logging_in = false;
    if (!session) {
        if (session.error().code == Code::timed_out)
            id->rests_until = runtime_.now() + rest_after_slow_login;
        lock.unlock();
        if (error != nullptr) *error = session.error();
        return tl::unexpected(health_.note_failed_login(*request.path, session.error()));
    }
    return adopt(std::move(*session), request.path, id);
}

Route NexusPool::adopt(std::shared_ptr<Session> session, PathRef path,
                       const std::shared_ptr<InitiatorRecord>& id) {
    auto nexus = std::make_shared<Nexus>();
    nexus->session = std::move(session);
    nexus->session->pass_news_to({news_});
    nexus->path = std::move(path);
    nexus->initiator = id;
    std::erase_if(id->nexuses, [](const auto& known) { return known.expired(); });
    id->nexuses.push_back(nexus);
    id->end_earlier_ones(*nexus, false);
    open_.emplace_back(nexus, forever);
    if (is_closed_) nexus->session->log_out();
    return nexus;
}

void NexusPool::note_identified(const Nexus& nexus) {
    const std::lock_guard lock(mutex_);
    nexus.initiator->end_earlier_ones(nexus, true);
}

bool NexusPool::is_id_in_use(const Nexus& nexus) {
    const std::lock_guard lock(mutex_);
    return nexus.initiator->is_in_use();
}

void NexusPool::set_may_hold_reservation(const Nexus& nexus, bool may) {
    const std::lock_guard lock(mutex_);
    nexus.initiator->may_hold_reservation = may;
}

bool NexusPool::may_hold_reservation(const Nexus& nexus) {
    const std::lock_guard lock(mutex_);
    return nexus.initiator->may_hold_reservation;
}

void NexusPool::retire(const Route& nexus) {
    if (!nexus) return;
    nexus->is_retired = true;
    nexus->session->log_out();
    const std::lock_guard lock(mutex_);
    for (auto& [open, end] : open_) {
        if (open == nexus) end = std::min(end, runtime_.now() + longest_logout);
    }
}

void NexusPool::cut_overdue() {
    const std::lock_guard lock(mutex_);
    std::erase_if(open_, [now = runtime_.now()](const auto& entry) {
        if (now >= entry.second) entry.first->session->cut();
        return entry.first->session->broken();
    });
}

std::vector<Route> NexusPool::open_nexuses() {
    const std::lock_guard lock(mutex_);
    std::vector<Route> nexuses;
    nexuses.reserve(open_.size());
    for (const auto& [nexus, end] : open_) nexuses.push_back(nexus);
    return nexuses;
}

void NexusPool::retire_all() {
    {
        const std::lock_guard lock(mutex_);
        is_closed_ = true;
    }
    for (const Route& nexus : open_nexuses()) retire(nexus);
}

bool NexusPool::have_all_ended() {
    return std::ranges::all_of(open_nexuses(),
                               [](const Route& nexus) { return nexus->session->broken(); });
}

void NexusPool::cut(void (Session::*how)()) {
    for (const Route& nexus : open_nexuses()) (*nexus->session.*how)();
}

void NexusPool::name_each_session(bool names) {
    {
        const std::lock_guard lock(mutex_);
        if (std::exchange(names_each_session_, names) == names) return;
        ids_.clear();
    }
    for (const Route& nexus : open_nexuses()) retire(nexus);
}

}  // namespace vmfs
