// SPDX-License-Identifier: GPL-2.0-or-later
// The supervisor, which alone changes the phase and writes the vault.
#include "flash/cache.h"
#include "flash/log_files.h"
#include "flash/replay.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

constexpr int vault_ticks = 20;
constexpr int retry_ticks = 20;
constexpr int share_ticks = 5;
constexpr int check_ticks = 5;

}  // namespace

void Cache::supervise(Lock& lock) {
    while (!stopping_) {
        if (active_ && !stepping_) step(lock);
        context_.await_alert(lock, context_.runtime.now() + share_ticks * context_.settings.tick);
    }
}

void Cache::step(Lock& lock) {
    stepping_ = true;
    check_log(lock);
    look_after_flash(lock);
    if (journal_) steer(lock);
    look_after_flash(lock);
    if (!journal_ && context_.runtime.now() >= retry_at_) {
        auto outcome = publish(lock);
        if (outcome && wants_write_back()) outcome = begin_generation(lock);
        if (!outcome) {
            setback_ = outcome.error().message;
            retry_at_ = context_.runtime.now() + retry_ticks * context_.settings.tick;
        }
    }
    report();
    stepping_ = false;
    if (stopping_ || !active_) context_.changed.notify_all();
}

void Cache::check_log(Lock& lock) {
    if (!footprint_ || footprint_->failure || context_.runtime.now() < check_due_) return;
    check_due_ = context_.runtime.now() + (check_ticks - 1) * context_.settings.tick;
    const auto footprint = footprint_;
    const uint64_t copy = footprint->label.copy;
    const auto held = unlocked(lock, [&] { return check_still_held(context_.folder, copy); });
    if (!held) footprint->fail_with(held.error());
}

void Cache::look_after_flash(Lock& lock) {
    if (!active_ || stopping_) return;
    if (footprint_ && footprint_->failure)
        flash_failure_ = footprint_->failure->about("the flash failed");
    const bool is_wanted = wants_flash() && !flash_failure_;
    if (footprint_ && !is_wanted && !journal_) {
        if (borrower_) borrower_->stop();
        drop_footprint(lock);
    } else if (!footprint_ && is_wanted) {
        const uint64_t asked = policies_set_;
        const auto made = make_footprint(lock);
        // Whoever has set the policy meanwhile is owed another try.
        if (!made && asked == policies_set_) flash_failure_ = made.error();
    } else if (is_wanted && context_.settings.host.folder_size != 0 &&
               context_.runtime.now() >= share_due_) {
        // If the folder cannot give more now, the share stays as it is.
        (void)fit_share(lock, std::shared_ptr(footprint_));
        share_due_ = context_.runtime.now() + (share_ticks - 1) * context_.settings.tick;
    }
}

bool Cache::wants_flash() const {
    return policy_ != Policy::uncached && !is_held(Hold::other_writers);
}

bool Cache::wants_write_back() const {
    return policy_ == Policy::write_back && active_ && !stopping_ && disk_changes_ == 0 &&
           std::ranges::count(holds_, true) == 0 && footprint_ && !footprint_->failure &&
           footprint_->capacity() > 0;
}

Vault Cache::describe_self(Vault vault) const {
    const HostSettings& host = context_.settings.host;
    vault.policy = std::min(policy_, Policy::write_through);
    vault.dirty_limit = context_.settings.max_dirty;
    vault.disk_size = disk_size_;
    vault.lock_stamp = context_.home.lock_stamp();
    vault.owner = {footprint_ ? footprint_->label.copy : 0, host.name, context_.folder.path(),
                   host.address};
    vault.recipe = context_.home.recipe();
    return vault;
}

// Keeps a clean vault up to date. The disk below may have become another file.
Result<> Cache::publish(Lock& lock) {
    if (!active_ || stopping_ || is_held(Hold::closing) || is_held(Hold::read_only) ||
        is_held(Hold::changing_below) || describe_self(vault_) == vault_) {
        return {};
    }
    publishing_ = true;
    Vault next = describe_self({.generation = {.disk = context_.runtime.random() | 1}});
    auto written = context_.on_disk(lock, [&]() -> Result<> {
        next.identity = TRY(context_.home.identify());
        if (const auto found = TRY(context_.home.read_vault())) {
            if (found->dirty()) return fail(Code::stale, "the disk is stale: {}", found->warning());
            // Under the same ID, a copy would make the original's logs look obsolete.
            if (found->recipe.has_same_vault(next.recipe) &&
                !(found->identity && found->identity->is_other_device(*next.identity))) {
                next.generation = found->generation;
                next.checkpoint = found->checkpoint;
            }
        }
        return context_.home.write_vault(next);
    });
    if (written) vault_ = next;
    publishing_ = false;
    context_.changed.notify_all();
    return about("cannot write the vault", written);
}

// A copy counts only if it would outlive the hosts of the others.
Result<> Cache::check_apart(Lock& lock, const Copy& copy, const std::vector<Replica>& others) {
    const auto has_its_host = [&](const Replica& other) { return other.copy.host == copy.host; };
    if (copy.host == context_.settings.host.name || std::ranges::any_of(others, has_its_host))
        return fail(Code::invalid, "a host called {} has a copy already", copy.host);
    if (TRY(unlocked(lock, [&] { return context_.folder.is_nested_with(copy); })))
        return fail(Code::invalid, "{} is this host's own flash", copy.folder);
    return {};
}

Result<std::vector<Replica>> Cache::choose_peers(Lock& lock, const Label& label) {
    const Settings& settings = context_.settings;
    const unsigned wanted = peers_;
    std::vector<Replica> replicas;
    std::vector<Candidate> chosen;
    std::vector<std::string> tried;
    std::string problems;
    while (replicas.size() < wanted && wants_write_back()) {
        const auto ranked = rank_candidates(settings, chosen, label.generation.disk);
        const auto next = std::ranges::find_if(ranked, [&](const Candidate& candidate) {
            return std::ranges::count(tried, candidate.address) == 0;
        });
        if (next == ranked.end()) break;
        tried.push_back(next->address);
        Label theirs = label;
        theirs.copy = context_.runtime.random() | 1;
        theirs.replica = true;
        theirs.wanted_size = settings.size_of(settings.dirty_segments());
        const auto link = unlocked(lock, [&] {
            return PeerLink::dial(context_, next->address, {Verb::create, theirs.wanted_size},
                                  theirs.encode());
        });
        if (!link) {
            problems += "; " + link.error().message;
            continue;
        }
        const Copy copy{theirs.copy, (*link)->greeting().host, (*link)->greeting().folder,
                        next->address};
        if (const auto apart = check_apart(lock, copy, replicas); !apart) {
            problems += fmt::format("; {}: {}", copy.address, apart.error().message);
            unlocked(lock, [&] { (void)(*link)->call({Verb::drop}); });
            continue;
        }
        replicas.push_back({copy, *link});
        chosen.push_back(*next);
    }
    if (replicas.size() == wanted) return replicas;
    unlocked(lock, [&] {
        for (const Replica& replica : replicas) (void)replica.link->call({Verb::drop});
    });
    return fail(Code::unreachable, "too few peers: {} of {}{}", replicas.size(), wanted,
                problems.empty() ? "; there are no more candidates" : problems);
}

Result<> Cache::begin_generation(Lock& lock) {
    const auto footprint = footprint_;
    Label label = footprint->label;
    label.generation = {vault_.generation.disk, vault_.generation.number + 1,
                        context_.runtime.random()};
    label.recipe = vault_.recipe;
    auto replicas = TRY(choose_peers(lock, label));
    // Anything may have happened meanwhile. The peers clear away copies that came to nothing.
    if (!wants_write_back() || footprint != footprint_ || describe_self(vault_) != vault_)
        return {};

    vault_.generation = label.generation;
    vault_.policy = Policy::write_back;
    vault_.checkpoint = 0;
    for (const Replica& replica : replicas) vault_.peers.push_back(replica.copy);
    journal_ =
        std::make_shared<Journal>(context_, footprint, label.generation, std::move(replicas));
    journal_->start();
    set_phase(Phase::starting);
    // The vault may be dirty even if this fails.
    auto entered = enter_write_back(lock, label);
    set_phase(entered ? Phase::write_back : Phase::closing);
    if (entered) setback_.clear();
    vault_due_ = context_.runtime.now() + vault_ticks * context_.settings.tick;
    context_.alert();
    return entered;
}

Result<> Cache::enter_write_back(Lock& lock, const Label& label) {
    footprint_->label = label;
    const auto labelled = unlocked(lock, [&, file = footprint_->file] {
        return file->write(0, padded(label.encode()), Durability::forced);
    });
    if (!labelled) footprint_->fail_with(labelled.error());
    TRY(labelled);
    // From now on a flush does not reach the disk, so earlier writes must be durable there. They
    // come before the vault, because the log must continue every snapshot that has it dirty.
    set_phase(Phase::switching);
    context_.changed.wait_for(lock, [&] { return direct_writes_ == 0; });
    Vault next = vault_;
    TRY(context_.on_disk(lock, [&]() -> Result<> {
        TRY(context_.home.disk().flush());
        // A job may have put another LUN below since the vault was last written.
        next.identity = TRY(context_.home.identify());
        return context_.home.write_vault(next);
    }));
    vault_ = std::move(next);
    return {};
}

void Cache::set_phase(Phase phase) {
    phase_ = phase;
    context_.draining = phase == Phase::draining;
    context_.changed.notify_all();
    if (!journal_) return;
    journal_->destager.hurry(phase != Phase::write_back);
    drain_last_ = journal_->destager.last();
    drain_destaged_ = journal_->destager.destaged();
}

void Cache::steer(Lock& lock) {
    const Error* breakage = journal_->breakage();
    if (breakage != nullptr) setback_ = breakage->message;
    const bool goes_on =
        wants_write_back() && breakage == nullptr && peers_ == journal_->replicas().size();
    if (phase_ == Phase::write_back && !goes_on) set_phase(Phase::draining);
    if (phase_ == Phase::draining && goes_on) {
        RARE("draining is called off");
        set_phase(Phase::write_back);
    }
    report();
    const Destager& destager = journal_->destager;
    if (phase_ == Phase::draining && (destager.backlog().empty() || forfeiting_))
        set_phase(Phase::closing);
    if (phase_ == Phase::closing) return end_generation(lock);
    write_checkpoint(lock);
}

void Cache::write_checkpoint(Lock& lock) {
    const Destager& destager = journal_->destager;
    const Instant now = context_.runtime.now();
    const bool has_news =
        vault_.checkpoint != destager.destaged() || vault_.dirty_bytes != destager.dirty_bytes();
    const bool is_due =
        journal_->needs_checkpoint() ? now >= retry_at_ : has_news && now >= vault_due_;
    if (!is_due || (context_.is_paused() && !context_.has_waiters()) ||
        !context_.home.check_lease()) {
        return;
    }
    Vault next = vault_;
    next.checkpoint = destager.destaged();
    next.dirty_bytes = destager.dirty_bytes();
    const auto written = context_.on_disk(lock, [&] { return context_.home.write_vault(next); });
    vault_due_ = context_.runtime.now() + vault_ticks * context_.settings.tick;
    if (written) {
        vault_ = std::move(next);
        journal_->note_checkpoint(vault_.checkpoint);
        if (!destager.unreadable && !destager.unwritable) context_.obstacle.reset();
        return;
    }
    retry_at_ = context_.runtime.now() + context_.settings.tick;
    // The logs can make no room without the vault.
    if (failed_with(written, Code::not_found)) journal_->break_with(written.error());
    if (!context_.obstacle) context_.obstacle = written.error().about("cannot write the vault");
}

// No write may go to the disk until the vault is clean, or a replay would undo it.
void Cache::end_generation(Lock& lock) {
    Destager& destager = journal_->destager;
    if (forfeiting_) journal_->stop(lock);
    vault_.checkpoint = destager.destaged();
    if (const auto closed = close_generation(context_, lock, vault_, policy_); !closed) {
        context_.obstacle = closed.error().about("cannot write the vault");
        return;
    }
    journal_->stop(lock);
    journal_->close(lock);
    if (forfeiting_) forget_blocks();
    journal_ = nullptr;
    forfeiting_ = false;
    context_.obstacle.reset();
    set_phase(Phase::direct);
    look_after_flash(lock);
    report();
}

}  // namespace vmfs::flash
