// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/path_set.h"

#include <algorithm>
#include <shared_mutex>

#include "base/safety.h"
#include "base/units.h"

namespace vmfs {
namespace {

constexpr Duration discovery_time = 5s;
constexpr Duration least_check_time = 3s;

}  // namespace

PathSet::PathSet(Runtime& runtime, std::vector<std::unique_ptr<Path>> paths)
    : runtime_(runtime),
      health_(runtime, std::move(paths)),
      nexuses_(runtime, health_, news_),
      home_(&runtime.current_loop()) {
    for (auto& lane : lanes_) lane = std::make_unique<Lane>(runtime);
}

// Side by side, so that portals that are down cost one wait between them.
std::vector<PathSet::Finding> PathSet::look_through(const std::vector<PathRef>& paths) {
    std::vector<Finding> findings(paths.size());
    const auto look = [&](size_t index) {
        Finding& finding = findings[index];
        // Some targets take one login a second.
        Patience patience(runtime_, discovery_time + 1s * static_cast<int>(paths.size() - 1), 1s);
        auto nexus =
            nexuses_.log_in({.path = paths[index], .is_unhurried = true}, patience, &finding.error);
        if (!nexus) return Result<>();
        finding.nexus = *nexus;
        while (true) {
            finding.reply = past_unit_attentions([&] {
                return finding.nexus->session->describe(Questions::all, finding.info, patience);
            });
            const bool passes_soon = finding.reply.outcome == Outcome::conflict ||
                                     finding.reply.outcome == Outcome::busy ||
                                     finding.reply.outcome == Outcome::queue_full;
            const bool has_other_way =
                paths.size() > 1 && finding.reply.outcome != Outcome::conflict;
            if (!passes_soon || patience.exhausted() || (has_other_way && patience.spent() > 1s))
                return Result<>();
            runtime_.sleep(5ms);
        }
    };
    (void)for_each_parallel(runtime_, paths.size(), paths.size(), look);
    return findings;
}

// Code::unreachable and Code::not_found are for a path that may be mended; the rest are mistakes.
Result<> PathSet::judge(Finding& finding, const PathRef& path) {
    if (!finding.nexus) {
        if (finding.error.code == Code::timed_out) finding.error.code = Code::unreachable;
        return Failure(finding.error);
    }
    Reply& reply = finding.reply;
    // A reservation that outlived its holder is for the retry loop to break.
    if (reply.outcome == Outcome::conflict) return {};
    if (reply.good()) reply = device_.compare(finding.info, path->name());
    if (reply.good()) {
        health_.note_passed(*path, finding.info, true);
        return {};
    }
    if (reply.outcome >= Outcome::standby && reply.outcome <= Outcome::foreign) {
        health_.note_reply(*path, reply, forever);
    } else {
        health_.note_failed_login(*path, {Code::unreachable, reply.detail});
    }
    if (reply.outcome == Outcome::foreign) return fail(Code::invalid, "{}", reply.detail);
    return fail(reply.outcome == Outcome::absent ? Code::not_found : Code::unreachable, "{}",
                reply.detail);
}

Result<> PathSet::discover() {
    const std::vector<PathRef> paths = health_.all();
    std::vector<Finding> findings = look_through(paths);
    Result<> outcome;
    bool has_way = false;
    for (size_t index = 0; index < paths.size(); index++) {
        const auto verdict = judge(findings[index], paths[index]);
        has_way = has_way || verdict;
        if (verdict) continue;
        const Code code = verdict.error().code;
        if (code != Code::unreachable && code != Code::not_found && paths.size() > 1)
            return about(paths[index]->name(), verdict);
        if (outcome) outcome = verdict;
    }
    const PathRef chosen = health_.current();
    for (const Finding& finding : findings) {
        if (finding.nexus && finding.nexus->path == chosen) {
            lane_for(Use::ordinary).nexus = finding.nexus;
        } else {
            nexuses_.retire(finding.nexus);
        }
    }
    return has_way ? Result<>() : outcome;
}

Result<> PathSet::change(std::vector<std::unique_ptr<Path>> paths) {
    const std::vector<PathRef> old = health_.all();
    std::vector<std::shared_ptr<Path>> all(std::make_move_iterator(paths.begin()),
                                           std::make_move_iterator(paths.end()));
    std::vector<PathRef> added;
    for (const auto& path : all) {
        if (std::ranges::find(old, path->name(), &PathRecord::name) == old.end())
            added.push_back(std::make_shared<PathRecord>(path, runtime_.random()));
    }
    std::vector<Finding> findings = look_through(added);
    for (const Finding& finding : findings) nexuses_.retire(finding.nexus);
    bool has_way = added.size() < all.size();
    Result<> outcome;
    for (size_t index = 0; index < added.size(); index++) {
        auto verdict = about(added[index]->name(), judge(findings[index], added[index]));
        if (failed_with(verdict, Code::invalid)) return verdict;
        has_way = has_way || verdict;
        if (outcome) outcome = verdict;
    }
    if (!has_way) return outcome;
    health_.replace(all, added);
    return {};
}

std::shared_ptr<const LunAddress> PathSet::address() {
    const std::lock_guard lock(mutex_);
    return address_;
}

void PathSet::set_address(std::shared_ptr<const LunAddress> address) {
    const std::lock_guard lock(mutex_);
    address_ = std::move(address);
}

bool PathSet::is_ready(const Route& nexus, bool only_reads) const {
    return nexus && nexus->checked_for == device_.round() && nexus->path->is_in_service() &&
           nexus->is_open() && (only_reads || nexus->key == key_);
}

RouteOrReply PathSet::route(Use use, bool only_reads, Patience& patience) {
    Lane& lane = lane_for(use);
    std::unique_lock lock(mutex_);
    if (Loop& here = runtime_.current_loop();
        here.is_io_thread() && use == Use::ordinary && !keeps_one_session_) {
        const auto own =
            std::ranges::find(thread_lanes_, &here, &decltype(thread_lanes_)::value_type::first);
        if (own == thread_lanes_.end()) {
            thread_lanes_.emplace_back(&here, std::make_shared<Lane>(runtime_));
            here.add_user(weak_from_this());
        } else if (is_ready(own->second->nexus, only_reads)) {
            return own->second->nexus;
        }
    }
    if (is_ready(lane.nexus, only_reads)) return lane.nexus;
    lock.unlock();
    const auto slow_way = [&] { return prepare_or_wait(lane, only_reads, patience); };
    return use == Use::heartbeat ? slow_way() : at_home(slow_way);
}

// Whoever is connecting already does so for all of the lane's requests.
RouteOrReply PathSet::prepare_or_wait(Lane& lane, bool only_reads, Patience& patience) {
    if (lane.preparing.try_lock()) {
        const std::unique_lock turn(lane.preparing, std::adopt_lock);
        return prepare(lane, false, only_reads, patience);
    }
    if (lane.preparing.try_lock_shared_until(patience.next_look())) lane.preparing.unlock_shared();
    std::unique_lock lock(mutex_);
    if (is_ready(lane.nexus, only_reads)) return lane.nexus;
    lock.unlock();
    return tl::unexpected(health_.plan_login(*health_.current()).problem);
}

// Needs the lane's `preparing`. Unless it `moves`, a session stays on a path that is in service.
RouteOrReply PathSet::prepare(Lane& lane, bool moves, bool only_reads, Patience& patience) {
    const PathRef best = health_.current();
    std::unique_lock lock(mutex_);
    const Route old = lane.nexus;
    lock.unlock();
    const bool serves = old && old->is_open() && old->path->is_in_service();
    Route nexus = old;
    if (!serves || (moves && old->path != best)) {
        auto made = nexuses_.log_in(
            {.path = best, .is_id_private = &lane == &lane_for(Use::keeper)}, patience);
        if (!made) return made;
        nexus = std::move(*made);
        if (old && !old->is_retired && old->session->broken()) health_.note_dropped_session();
    }

    PatienceShare checking(patience, 5 * patience.tick(), least_check_time);
    Reply reply = nexus->checked_for == device_.round() ? Reply() : check(nexus, false, checking);
    if (reply.good() && !only_reads) reply = ready_for_writes(nexus, checking);
    if (nexus != old) {
        lock.lock();
        const bool is_taken = !lane.has_ended && (reply.good() || !serves);
        if (is_taken) {
            logins_++;
            if (&lane == &lane_for(Use::ordinary)) ordinary_logins_++;
            lane.nexus = nexus;
        }
        lock.unlock();
        nexuses_.retire(is_taken ? old : nexus);
    }
    if (reply.good()) return nexus;
    report(nexus, reply);
    if (reply.outcome == Outcome::lost) reply.outcome = Outcome::unsent;
    return tl::unexpected(std::move(reply));
}

Reply PathSet::check(const Route& nexus, bool is_trial, Patience& patience) {
    const uint64_t round = device_.round();
    const bool is_new = nexus->checked_for == 0;
    LunInfo found;
    Reply reply = past_unit_attentions(
        [&] { return device_.run(*nexus->session, nexus->path->name(), found, patience); });
    if (!reply.good()) return reply;
    nexuses_.note_identified(*nexus);
    if (nexuses_.may_hold_reservation(*nexus) && is_new) {
        reply = nexus->session->execute({Op::release}, patience);
        if (reply.outcome == Outcome::unit_attention || reply.outcome == Outcome::lost)
            return reply;
        nexuses_.set_may_hold_reservation(*nexus, false);
    }
    if (is_trial) {
        const Buffer sectors(std::min<uint64_t>({64 * KiB, info().size, info().max_transfer}));
        reply = nexus->session->execute({Op::echo}, patience);
        if (reply.good()) reply = nexus->session->execute({Op::read, 0, sectors}, patience);
        if (!reply.good()) return reply;
    }
    health_.note_passed(*nexus->path, found, is_trial);
    if (is_new && !is_trial) nexus->session->pass_news_to({news_, true});
    nexus->checked_for = round;
    return {};
}

Reply PathSet::ready_for_writes(const Route& nexus, Patience& patience) {
    const uint64_t key = key_;
    if (key != 0 && nexus->key != key) {
        for (const Op op : {Op::register_key, Op::reserve_for_registrants}) {
            Reply reply = nexus->session->execute(
                {.op = op, .key = key, .needs_known_device = true}, patience);
            if (!reply.good()) return reply;
        }
    }
    nexus->key = key;
    return {};
}

void PathSet::doubt_device() {
    if (sabotaged(Sabotage::trust_lun_number)) return;
    RARE("the device is checked again");
    device_.start_round();
}

void PathSet::report(const Route& route, const Reply& reply, Instant held_since) {
    if (reply.access_has_changed) next_access_question_ = Instant();
    if (reply.device_may_differ) doubt_device();
    // Whatever appears at this address next must be checked afresh, and get nothing that is queued.
    if (reply.outcome == Outcome::absent || reply.outcome == Outcome::foreign) {
        route->session->cut();
        doubt_device();
    }
    // A port that comes back may have another device behind it.
    if (reply.outcome == Outcome::standby || reply.outcome == Outcome::unavailable) doubt_device();
    health_.note_reply(*route->path, reply, held_since);
}

Reply PathSet::check_again(const Route& nexus, LunInfo& found, Patience& patience) {
    // The questions end the session's own wariness, which other requests rely on.
    doubt_device();
    Reply reply = device_.run(*nexus->session, nexus->path->name(), found, patience);
    report(nexus, reply);
    return reply;
}

RouteOrReply PathSet::visit(const NexusPool::Request& request, Patience& patience) {
    auto nexus = nexuses_.log_in(request, patience);
    if (!nexus) return nexus;
    LunInfo found;
    Reply reply;
    if (info().size != 0) {
        PatienceShare asking(patience, 3 * patience.tick(), least_check_time);
        reply = past_unit_attentions(
            [&] { return (*nexus)->session->describe(Questions::identity, found, asking); });
        if (reply.good() && found.device_id != info().device_id)
            reply = {Outcome::foreign, "it leads to another LUN"};
    }
    if (reply.good()) {
        nexuses_.note_identified(**nexus);
        return nexus;
    }
    nexuses_.retire(*nexus);
    return tl::unexpected(std::move(reply));
}

void PathSet::reset_lun(Patience& patience) {
    const auto nexus = visit({health_.current()}, patience);
    if (!nexus) return;
    PatienceShare brief(patience, 3 * patience.tick(), least_check_time);
    (*nexus)->session->execute({Op::reset}, brief);  // if it fails, the conflicts bring us back
    nexuses_.retire(*nexus);
}

void PathSet::tend_lane(Lane& lane, Patience& patience) {
    const PathRef best = health_.current();
    std::unique_lock lock(mutex_);
    const Route nexus = lane.nexus;
    lock.unlock();
    if (is_ready(nexus, false) && nexus->path == best) return;
    const std::unique_lock no_reservation(lane.reservation_turn, std::try_to_lock);
    const std::unique_lock turn(lane.preparing, std::try_to_lock);
    if (no_reservation && turn) (void)prepare(lane, true, false, patience);
}

Route PathSet::ready_nexus() {
    const std::lock_guard lock(mutex_);
    const Route& nexus = lane_for(Use::ordinary).nexus;
    return is_ready(nexus, true) ? nexus : nullptr;
}

void PathSet::ask_for_identity(Patience& patience) {
    const Route nexus = ready_nexus();
    if (!nexus || runtime_.now() < next_identity_question_) return;
    next_identity_question_ = runtime_.now() + 2 * patience.tick();
    LunInfo found;
    PatienceShare asking(patience, 10 * patience.tick(), least_check_time);
    const Reply reply = nexus->session->describe(Questions::identity, found, asking);
    if (!reply.good()) return report(nexus, reply);
    if (found.device_id != info().device_id) doubt_device();
}

// One command tells the states of all port groups.
void PathSet::ask_for_access(Patience& patience) {
    if (runtime_.now() < next_access_question_.load()) return;
    next_access_question_ = runtime_.now() + 6 * patience.tick();
    const Route nexus = ready_nexus();
    if (!nexus) return;
    LunInfo found{.port_group = health_.port_group_worth_asking(*nexus->path)};
    if (!found.port_group) return;
    PatienceShare asking(patience, 10 * patience.tick(), least_check_time);
    const Reply reply = nexus->session->describe(Questions::access, found, asking);
    if (reply.good()) return health_.note_access(found);
    report(nexus, reply);
}

void PathSet::try_out(const PathRef& path, Patience& patience) {
    const auto nexus = nexuses_.log_in({path}, patience);
    if (!nexus) return;
    PatienceShare trying(patience, 5 * patience.tick(), least_check_time);
    const Reply reply = check(*nexus, true, trying);
    // A reservation says nothing about the path.
    if (!reply.good() && reply.outcome != Outcome::conflict)
        health_.note_failed_trial(*path, reply);
    nexuses_.retire(*nexus);
}

void PathSet::tend(bool may_register, Patience& patience) {
    nexuses_.cut_overdue();
    if (!may_register) return;
    std::unique_lock lock(mutex_);
    std::vector<Lane*> lanes{&lane_for(Use::ordinary)};
    for (const Use use : {Use::heartbeat, Use::reserving}) {
        if (lane_for(use).nexus) lanes.push_back(&lane_for(use));
    }
    const auto of_threads = thread_lanes_;
    lock.unlock();
    for (const auto& [loop, lane] : of_threads) lanes.push_back(lane.get());

    if (!keeps_one_session_) {
        ask_for_access(patience);
        for (Lane* lane : lanes) tend_lane(*lane, patience);
    }
    if (const PathRef due = health_.take_due_visit()) try_out(due, patience);
}

void PathSet::on_loop_end(Loop& loop) {
    std::unique_lock lock(mutex_);
    const auto own =
        std::ranges::find(thread_lanes_, &loop, &decltype(thread_lanes_)::value_type::first);
    if (own == thread_lanes_.end()) return;
    own->second->has_ended = true;
    const Route nexus = std::exchange(own->second->nexus, nullptr);
    thread_lanes_.erase(own);
    lock.unlock();
    nexuses_.retire(nexus);
}

}  // namespace vmfs
