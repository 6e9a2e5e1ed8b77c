// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/cache.h"

#include "base/text.h"
#include "flash/kinship.h"
#include "flash/log_files.h"
#include "flash/replay.h"
#include "flash/safety.h"

namespace vmfs::flash {

Cache::Cache(Runtime& runtime, Loop& loop, Settings settings, Home& home, Folder& folder,
             Network& network, Listener listener)
    : context_(runtime, loop, std::move(settings), home, folder, network),
      listener_(std::move(listener)),
      policy_(context_.settings.policy),
      peers_(context_.settings.peers) {
    const Lock lock(context_.mutex);
    context_.spawn([this](Lock& its_lock) { supervise(its_lock); });
}

Cache::~Cache() {
    INVARIANT(stopping_);
}

void Cache::prepare() {
    Lock lock(context_.mutex);
    if (footprint_ || !wants_flash()) return;
    // The activation tries again.
    if (const auto made = make_footprint(lock); !made) context_.settings.warn(made.error().message);
}

Result<> Cache::make_footprint(Lock& lock) {
    const Settings& settings = context_.settings;
    Folder& folder = context_.folder;
    const Label label{.copy = context_.runtime.random() | 1,
                      .segment_slots = settings.segment_slots,
                      .wanted_size = settings.size,
                      .user = settings.user,
                      .host = settings.host.name};
    const auto file = unlocked(lock, [&]() -> Result<std::shared_ptr<ByteStore>> {
        const auto turn = TRY(folder.take_turn());
        TRY(tidy_folder(folder, std::nullopt, settings.host.folder_size == 0));
        auto made = TRY(folder.open(log_name(label.copy), Folder::Access::create));
        TRY(made->write(0, padded(label.encode()), Durability::forced));
        // A size that does not fit is refused before its index is built.
        if (settings.host.folder_size == 0)
            TRY(made->resize(settings.size_of(settings.segments_in(settings.size))));
        TRY(made->flush());
        return made;
    });
    auto footprint = file ? std::make_shared<Footprint>(context_, label, *file) : nullptr;
    const auto made = file ? fit_share(lock, footprint) : Failure(file.error());
    if (!made) {
        unlocked(lock, [&] { (void)remove_copy(folder, label.copy); });
        return about(fmt::format("cannot keep a cache of {} in {}", human_size(settings.size),
                                 folder.path()),
                     made);
    }
    footprint_ = std::move(footprint);
    return {};
}

Result<> Cache::fit_share(Lock& lock, const std::shared_ptr<Footprint>& footprint) {
    const Settings& settings = context_.settings;
    const auto turn = TRY(unlocked(lock, [&] { return context_.folder.take_turn(); }));
    uint64_t allowed = settings.size;
    if (settings.host.folder_size != 0) {
        allowed = TRY(unlocked(lock, [&, label = footprint->label] {
            return share_.allowance(context_.folder, settings.host.folder_size, label);
        }));
    }
    if (footprint->frozen) return {};
    const uint32_t fitting = settings.segments_in(allowed);
    const uint32_t segments = fitting < least_segments ? 0 : fitting;
    if (segments <= footprint->capacity()) footprint->set_capacity(segments);
    const uint64_t size = settings.size_of(std::max(footprint->vacate(), segments));
    TRY(unlocked(lock, [&]() -> Result<> {
        if (TRY(footprint->file->size()) == size) return {};
        TRY(footprint->file->resize(size));
        return footprint->file->flush();
    }));
    footprint->set_capacity(segments);
    return {};
}

void Cache::drop_footprint(Lock& lock) {
    const auto footprint = std::exchange(footprint_, nullptr);
    footprint->frozen = true;
    unlocked(lock, [&] { (void)remove_copy(context_.folder, footprint->label.copy); });
}

// The downtime waits for none of this.
void Cache::lend_footprint() {
    lending_ = std::exchange(footprint_, nullptr);
    lending_->frozen = true;
    lent_copy_ = lending_->label.copy;
    context_.spawn([this](Lock& lock) {
        context_.changed.wait_for(lock, [&] { return lending_->is_idle(); });
        const bool is_useful = !lending_->failure && lending_->index.blocks() > 0 &&
                               !context_.settings.host.address.empty() && vault_.lock_stamp != 0;
        Result<> saved = fail(Code::cancelled, "nobody can borrow it");
        unlocked(lock, [&] {
            if (is_useful) saved = save_index(context_.folder, *lending_);
            if (!saved) (void)remove_copy(context_.folder, lending_->label.copy);
        });
        lending_ = nullptr;
        context_.changed.notify_all();
    });
}

Result<> Cache::recover(Lock& lock, const Activation& how, std::optional<Vault>& found) {
    if (!found || !found->dirty()) return {};
    if (is_held(Hold::read_only)) {
        return fail(Code::read_only, "{} is stale, and cannot be replayed while read-only: {}",
                    found->recipe.name(), found->warning());
    }
    Vault& vault = *found;
    // Its blocks are not to be borrowed.
    vault.lock_stamp = 0;
    Result<Kinship> kinship;
    const auto known = context_.on_disk(lock, [&] {
        kinship = find_kinship(context_.home, vault);
        return kinship.map([](Kinship) {});
    });
    if (how.accept_loss) {
        TRY(close_generation(context_, lock, vault, policy_));
        if (!known || *kinship == Kinship::copy) return {};
    } else {
        TRY(known);
        if (*kinship == Kinship::copy) return part_from_original(context_, lock, vault, policy_);
        if (*kinship == Kinship::unknown) {
            context_.settings.warn(
                fmt::format("the vault {} does not say which disk it is for, so its writes go to "
                            "the one that it is named with",
                            vault.recipe.vault_file));
        }
        TRY(replay(context_, lock, vault, listener_.on_replay));
    }
    if (*kinship == Kinship::moved_or_copied) {
        context_.settings.warn(
            fmt::format("{} has been moved or copied, so {} is kept in case an original needs it",
                        vault.recipe.name(), vault.owner.text()));
        return {};
    }
    const Recipe here = context_.home.recipe();
    // A stale file cannot be copied within its volume, so it has moved. It keeps its ID, which
    // tells the peers that their logs are obsolete.
    if (!vault.recipe.has_same_vault(here)) {
        vault.recipe = here;
        TRY(context_.on_disk(lock, [&] { return context_.home.write_vault(vault); }));
    }
    // The daemon or the next opener clears away what is left.
    (void)unlocked(lock, [&]() -> Result<> {
        const auto turn = TRY(context_.folder.take_turn());
        return tidy_folder(context_.folder, found, true);
    });
    return {};
}

Result<> Cache::activate(Activation how) {
    Lock lock(context_.mutex);
    if (active_) return {};
    // Whoever activates may have paused it, and does not wait for the disk through a request.
    const auto waiting = context_.as_waiter();
    context_.changed.wait_for(lock, [&] { return !lending_ && !stepping_; });
    if (lent_copy_ != 0) {
        // If it stays, nobody borrows from it: the lock has had another holder since.
        unlocked(lock, [&] { (void)remove_copy(context_.folder, lent_copy_); });
        lent_copy_ = 0;
    }
    std::optional<Vault> found;
    TRY(context_.on_disk(lock, [&]() -> Result<> {
        found = TRY(context_.home.read_vault());
        disk_size_ = TRY(context_.home.disk().size());
        return {};
    }));
    if (disk_size_ > BlockIndex::most_disk_size)
        return fail(Code::too_large, "a cached disk can have at most 1 PiB");
    TRY(recover(lock, how, found));
    vault_ = found.value_or(Vault());
    if (how.after_hand_over && context_.settings.remote_reads && wants_flash() &&
        !vault_.owner.address.empty() && vault_.owner.id != 0 && vault_.lock_stamp != 0 &&
        vault_.recipe.has_same_top(context_.home.recipe()) &&
        (context_.home.follows(vault_.lock_stamp) || breached(Breach::borrow_after_stranger))) {
        borrower_ = std::make_shared<Borrower>(context_, disk_size_);
        borrower_->start(vault_.owner);
    }
    active_ = true;
    holds_[static_cast<size_t>(Hold::closing)] = false;
    retry_at_ = {};
    if (!how.after_hand_over) step(lock);
    context_.alert();
    return {};
}

Result<> Cache::settle(Lock& lock) {
    context_.alert();
    const auto is_stuck = [&] { return journal_ && journal_->destager.unreadable && !forfeiting_; };
    const auto is_fenced = [&] { return failed_with(context_.home.check_lease(), Code::stale); };
    TRY(context_.await(lock, context_.changed, "the flash cache to drain",
                       [&] { return !publishing_ && (!journal_ || is_stuck() || is_fenced()); }));
    if (!journal_) return {};
    return is_stuck() ? Failure(*journal_->destager.unreadable) : context_.home.check_lease();
}

Result<> Cache::settle() {
    Lock lock(context_.mutex);
    return settle(lock);
}

Result<> Cache::inactivate() {
    Lock lock(context_.mutex);
    if (!active_) return {};
    holds_[static_cast<size_t>(Hold::closing)] = true;
    if (auto settled = settle(lock); !settled) {
        holds_[static_cast<size_t>(Hold::closing)] = false;
        return settled;
    }
    active_ = false;
    if (borrower_) std::exchange(borrower_, nullptr)->stop();
    spoil_flights(0, UINT64_MAX / 2);
    if (footprint_) lend_footprint();
    report();
    return {};
}

Result<> Cache::close() {
    Lock lock(context_.mutex);
    const auto waiting = context_.as_waiter();
    holds_[static_cast<size_t>(Hold::closing)] = true;
    auto settled = active_ ? settle(lock) : Result<>();
    stopping_ = true;
    context_.alert();
    context_.changed.wait_for(lock, [&] { return !stepping_; });
    if (borrower_) borrower_->stop();
    if (footprint_) footprint_->frozen = true;
    if (journal_) {
        RARE("a cache is closed with its logs open");
        journal_->stop(lock);
        journal_->hang_up({Code::cancelled, "closed"});
    } else if (footprint_) {
        drop_footprint(lock);
    }
    context_.wait_for_tasks(lock);
    if (!journal_) return {};
    return fail(settled ? Code::io : settled.error().code, "{}{} of writes are left in {}",
                settled ? "" : settled.error().message + "; ",
                human_size(journal_->destager.dirty_bytes()), vault_.owner.text());
}

void Cache::forget_blocks() {
    spoil_flights(0, UINT64_MAX / 2);
    if (footprint_) footprint_->index.erase(0, UINT64_MAX);
    if (borrower_) borrower_->stop();
}

Result<> Cache::change_disk(const std::function<Result<>()>& job) {
    Lock lock(context_.mutex);
    disk_changes_++;
    const Finally done([&] {
        disk_changes_--;
        context_.alert();
    });
    TRY(settle(lock));
    forget_blocks();
    auto outcome = unlocked(lock, job);
    forget_blocks();
    disk_size_ = TRY(unlocked(lock, [&] { return context_.home.disk().size(); }));
    return outcome;
}

Result<Loss> Cache::accept_loss() {
    Lock lock(context_.mutex);
    if (!journal_ || !journal_->destager.unreadable)
        return fail(Code::invalid, "the cache has lost nothing");
    const Loss loss{journal_->destager.dirty_bytes(), journal_->destager.backlog().size()};
    forfeiting_ = true;
    TRY(about(fmt::format("{} in {} writes are given up, but the disk does not say so yet",
                          human_size(loss.bytes), loss.writes),
              settle(lock)));
    return loss;
}

void Cache::hold(Hold reason, bool held) {
    const Lock lock(context_.mutex);
    if (std::exchange(holds_[static_cast<size_t>(reason)], held) != held) context_.alert();
}

void Cache::pause(bool paused) {
    const Lock lock(context_.mutex);
    context_.set_paused(paused);
}

Result<> Cache::set_policy(Policy policy, std::optional<unsigned> peers) {
    TRY(check_peers(peers.value_or(0)));
    const Lock lock(context_.mutex);
    policy_ = policy;
    peers_ = peers.value_or(peers_);
    policies_set_++;
    flash_failure_.reset();
    setback_.clear();
    retry_at_ = {};
    context_.alert();
    return {};
}

void Cache::explain(Status& status) const {
    constexpr std::array<std::string_view, static_cast<size_t>(Hold::count)> holds{
        "the node is being closed or handed over",
        "the node is read-only",
        "the VM is being migrated",
        "a job or another user is attached below the cache",
        "the nodes below the cache are being changed",
        "others may write the disk (multi-writer or force-share)"};
    const bool falls_short = phase_ != Phase::write_back && policy_ == Policy::write_back;
    const size_t hold = std::ranges::find(holds_, true) - holds_.begin();
    if (journal_ && context_.obstacle) {
        status.reason = context_.obstacle->message;
    } else if (footprint_ && footprint_->failure) {
        status.reason = footprint_->failure->about("the flash failed").message;
    } else if (flash_failure_) {
        status.reason = flash_failure_->message;
    } else if (policy_ != Policy::uncached && !wants_flash()) {
        status.reason = holds.at(static_cast<size_t>(Hold::other_writers));
    } else if (falls_short && hold < holds.size()) {
        status.reason = holds.at(hold);
        return;
    } else if (falls_short && footprint_ && footprint_->capacity() == 0) {
        status.reason = "the other files in the folder leave no room within dir-size";
    } else if (falls_short) {
        status.reason = setback_;
    }
    status.is_trouble = !status.reason.empty();
}

Status Cache::status_now() const {
    Status status{.wanted = policy_,
                  .wanted_peers = peers_,
                  .state = active_ ? State::running : State::inactive,
                  .generation = vault_.generation.number,
                  .delay = delay(),
                  .throttled = context_.runtime.now() < throttled_until_,
                  .borrowing = borrower_ && !borrower_->is_over(),
                  .counters = context_.counters};
    if (active_) explain(status);
    if (footprint_) {
        if (active_ && !footprint_->failure) status.in_force = Policy::write_through;
        status.log = fmt::format("{}/{}", context_.folder.path(), log_name(footprint_->label.copy));
        status.size = footprint_->capacity() * context_.settings.segment_size();
        status.cached_bytes = footprint_->index.blocks() * block_size;
        status.index_bytes = footprint_->memory();
    }
    if (phase_ < Phase::write_back) return status;
    status.in_force = Policy::write_back;
    if (phase_ != Phase::write_back) status.state = State::draining;
    if (journal_->destager.unreadable) status.state = State::stuck;
    for (const Replica& replica : journal_->replicas()) {
        if (replica.link->health()) status.peers.push_back(replica.copy);
    }
    status.index_bytes += journal_->memory();
    status.dirty_bytes = journal_->destager.dirty_bytes();
    status.dirty_writes = journal_->destager.backlog().size();
    status.time_to_destage = journal_->destager.time_to_destage();
    return status;
}

Status Cache::status() {
    const Lock lock(context_.mutex);
    return status_now();
}

void Cache::report() {
    const Status now = status_now();
    const Status before = std::exchange(reported_, now);
    if (now.in_force != before.in_force || now.state != before.state || now.reason != before.reason)
        listener_.on_state(now);
    if (now.throttled != before.throttled) listener_.on_throttle(now);
}

}  // namespace vmfs::flash
