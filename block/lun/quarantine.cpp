// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/quarantine.h"

#include "base/safety.h"

namespace vmfs {

void Quarantine::extend_to(Instant end) {
    if (sabotaged(Sabotage::skip_quarantine)) return;
    RARE("a lost write holds back later ones");
    Instant known = end_;
    while (known < end && !end_.compare_exchange_weak(known, end)) {
    }
}

void Quarantine::add(std::shared_ptr<PathSet> paths, Route nexus, Instant end) {
    extend_to(end);
    if (sabotaged(Sabotage::skip_quarantine) || sabotaged(Sabotage::trust_closed_socket)) return;
    const std::lock_guard lock(mutex_);
    if (nexus->is_in_doubt.exchange(true)) return;
    doubts_.push_back(std::make_shared<Doubt>(Doubt{std::move(paths), std::move(nexus), end}));
    unconfirmed_ = doubts_.size();
}

std::vector<std::shared_ptr<Quarantine::Doubt>> Quarantine::unconfirmed() {
    const std::lock_guard lock(mutex_);
    std::erase_if(doubts_, [](const auto& doubt) { return doubt->nexus->is_over.load(); });
    unconfirmed_ = doubts_.size();
    return doubts_;
}

// A reset ends every host's commands, and all that used a dead port want one at the same moment. So
// each pauses, and another's reset during the pause does for it too.
bool Quarantine::reset_through(const Route& nexus, Patience& patience) {
    constexpr Duration longest_reset = 30s;
    PatienceShare resetting(patience, longest_reset, 3s);
    Session& session = *nexus->session;
    const auto test = [&] { return session.execute({Op::test}, resetting); };
    const bool has_no_old_news = past_unit_attentions(test).good();
    runtime_.sleep(Duration(runtime_.random_below(patience.tick().count() / 2 + 1)));
    if (has_no_old_news && test().commands_were_ended) {
        RARE("another's reset ends a lost write");
        return true;
    }
    RARE("a reset ends a lost write");
    return session.execute({Op::reset}, resetting).good();
}

void Quarantine::confirm(Doubt& doubt, Patience& patience) {
    PathSet& paths = *doubt.paths;
    const Route& lost = doubt.nexus;
    const auto after_pause = [&](Duration first, unsigned& attempts) {
        return runtime_.now() + runtime_.jittered(first * (1 << std::min(attempts++, 4U)));
    };
    // The lane has to log in again anyway, and it takes the ID.
    const auto other = paths.route(PathSet::Use::ordinary, true, patience);
    // Ports of one group share their sessions.
    const bool is_same_port =
        other && (*other)->session->target_port() == lost->session->target_port();
    const auto end_through = [&](const PathRef& path) {
        if (lost->is_over) return;
        if (const auto nexus = paths.visit({path, lost}, patience)) paths.nexuses().retire(*nexus);
    };
    if (other && runtime_.now() >= doubt.next_login) {
        if (is_same_port && !paths.nexuses().is_id_in_use(*lost)) end_through((*other)->path);
        end_through(lost->path);
        doubt.next_login = after_pause(patience.tick() / 2, doubt.logins);
    }
    if (lost->is_over || !other || is_same_port ||
        runtime_.now() < std::max(doubt.has_arrived_by, doubt.next_reset))
        return;

    const auto nexus = paths.visit({(*other)->path}, patience);
    if (!nexus) return;
    if (!lost->is_over && reset_through(*nexus, patience)) lost->is_over = true;
    paths.nexuses().retire(*nexus);
    doubt.next_reset = after_pause(std::max<Duration>(2 * patience.tick(), 3s), doubt.resets);
}

void Quarantine::work(Patience& patience) {
    if (unconfirmed_ == 0) return;
    const std::unique_lock turn(confirming_, std::try_to_lock);
    if (!turn) return;
    for (const auto& doubt : unconfirmed()) {
        if (!doubt->nexus->is_over) confirm(*doubt, patience);
    }
    (void)unconfirmed();
}

void Quarantine::work_or_wait(PathSet& home, Patience& patience) {
    if (unconfirmed_ > 0) {
        home.at_home([&] {
            work(patience);
            return true;
        });
    }
    const Instant next = unconfirmed_ > 0 ? runtime_.now() + patience.tick() / 8 : end_.load();
    runtime_.sleep_until(std::min(next, patience.next_look()));
}

}  // namespace vmfs
