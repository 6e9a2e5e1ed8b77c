// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/replay.h"

#include "base/text.h"
#include "flash/destager.h"
#include "flash/kinship.h"
#include "flash/log_scan.h"
#include "flash/peer_link.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

class Replayer final : public Destager::Source {
public:
    Replayer(Context& context, ByteStore& log, LogTail tail, const Job& on_step)
        : context_(context),
          log_(log),
          tail_(std::move(tail)),
          on_step_(on_step),
          destager_(context, *this, tail_.destaged) {}

    // A failure to read the log goes to `unreadable`, since another copy may do.
    Result<> run(Lock& lock, Vault& vault, std::optional<Error>& unreadable) {
        for (; !tail_.changes.empty(); tail_.changes.pop_front())
            destager_.push(tail_.changes.front());
        destager_.hurry();
        bool running = true;
        context_.spawn([&](Lock& its_lock) {
            destager_.run(its_lock);
            running = false;
            context_.changed.notify_all();
        });
        auto outcome = follow(lock, vault);
        destager_.stop();
        context_.changed.wait_for(lock, [&] { return !running; });
        unreadable = destager_.unreadable;
        return outcome;
    }

private:
    // Keeps the vault's checkpoint fresh, for whoever goes on if this host dies.
    Result<> follow(Lock& lock, Vault& vault) {
        const auto is_over = [&] {
            return destager_.backlog().empty() || destager_.unreadable || destager_.unwritable;
        };
        const Duration interval = 10 * context_.settings.tick;
        while (!context_.changed.wait_for(lock, is_over, context_.runtime.now() + interval)) {
            if (destager_.destaged() <= vault.checkpoint) continue;
            RARE("a replay records a checkpoint");
            vault.checkpoint = destager_.destaged();
            vault.dirty_bytes = destager_.dirty_bytes();
            TRY(context_.on_disk(lock, [&] { return context_.home.write_vault(vault); }));
        }
        if (destager_.unwritable) return Failure(*destager_.unwritable);
        return {};
    }

    Result<> read_slots(Lock& lock, Slot first, Bytes blocks) override {
        return unlocked(lock, [&] { return tail_.read(log_, first, blocks); }).map(on_step_);
    }
    void retire(Serial /*serial*/, const Change& /*change*/) override {
        context_.counters.replayed_writes++;
    }
    void on_retired() override {
        on_step_();
        context_.changed.notify_all();
    }

    Context& context_;
    ByteStore& log_;
    LogTail tail_;
    const Job& on_step_;
    Destager destager_;
};

Result<LogTail> examine(ByteStore& log, const Vault& vault, const Job& on_step) {
    LogHead head = TRY(read_head(log));
    if (head.label.generation.disk != vault.generation.disk)
        return fail(Code::invalid, "it is a log of another disk, {}", head.label.recipe.name());
    if (head.label.generation != vault.generation)
        return fail(Code::invalid, "it is not of generation {}", vault.generation.number);
    if (head.is_ahead_of(vault) && !breached(Breach::replay_after_rollback)) {
        RARE("a disk is found set back");
        return fail(Code::stale,
                    "{} has been set back to an earlier time, which its flash cache's log does not "
                    "continue; put its latest state back, or keep this one with "
                    "'vmfsctl flash accept-loss'",
                    vault.recipe.name());
    }
    // The earlier replay's copy may have had an older checkpoint than this one. Every copy keeps
    // its records until all of them have a checkpoint past those.
    if (vault.rewound) head.mark.destaged = 0;
    LogTail tail = TRY(scan_log(log, head, vault.checkpoint, on_step));
    if (std::ranges::any_of(tail.changes, [&](auto& one) { return one.end() > vault.disk_size; }))
        return fail(Code::corrupt, "it has a write beyond the end of the disk");
    return tail;
}

class Recovery {
public:
    Recovery(Context& context, Lock& lock, Vault& vault, const Job& on_step)
        : context_(context), lock_(lock), vault_(vault), on_step_(on_step) {}

    Result<> run() {
        const std::vector<Copy> copies = vault_.copies();
        for (const bool is_local : {true, false}) {
            for (const Copy& copy : copies) {
                if (TRY(try_copy(copy, is_local, copies.size() == 1))) return {};
            }
        }
        if (torn_ && TRY(try_copy(torn_->first, torn_->second, true))) return {};
        return fail(may_pass_ || problems_.empty() ? Code::unreachable : Code::corrupt,
                    "{} is stale: its latest writes are in {}{}{}; start 'vmfsctl flash serve' or "
                    "run 'vmfsctl flash replay' there, or give them up with "
                    "'vmfsctl flash accept-loss'",
                    vault_.recipe.name(), vault_.owner.text(),
                    copies.size() > 1 ? " and on its peers" : "", problems_);
    }

private:
    Result<std::shared_ptr<ByteStore>> open(const Copy& copy, bool is_local) {
        if (is_local) return context_.folder.open(log_name(copy.id), Folder::Access::lock);
        return TRY(PeerLink::dial(context_, copy.address, {Verb::fetch, copy.id}));
    }

    // Returns whether that finished the job. A torn copy is the last resort.
    Result<bool> try_copy(const Copy& copy, bool is_local, bool may_be_torn) {
        if (!is_local && copy.address.empty()) return false;
        const auto log = unlocked(lock_, [&] { return open(copy, is_local); });
        if (is_local && failed_with(log, Code::not_found)) return false;
        if (!log) return note(copy, log.error(), true);
        auto tail = unlocked(lock_, [&] { return examine(**log, vault_, on_step_); });
        if (failed_with(tail, Code::stale)) return Failure(tail.error());
        if (!tail) return note(copy, tail.error(), tail.error().code == Code::unreachable);
        if (tail->newest > tail->last() && !may_be_torn) {
            RARE("a torn copy is passed over");
            if (!torn_) torn_.emplace(copy, is_local);
            return false;
        }
        if (tail->newest > tail->last()) {
            context_.settings.warn(fmt::format(
                "{} is torn after write {}; the {} after it are left out, and nothing shows that "
                "the guest had flushed them",
                copy.text(), tail->last(), tail->newest - tail->last()));
        }

        TRY(context_.on_disk(lock_, [&] { return check_witnesses(context_.home, vault_, *tail); }));
        if (!vault_.rewound && !tail->changes.empty()) {
            vault_.checkpoint = tail->destaged;
            vault_.rewound = true;
            TRY(context_.on_disk(lock_, [&] { return context_.home.write_vault(vault_); }));
        }
        std::optional<Error> unreadable;
        TRY(Replayer(context_, **log, std::move(*tail), on_step_).run(lock_, vault_, unreadable));
        if (unreadable) return note(copy, *unreadable, true);
        if (!is_local) RARE("another host's copy is replayed");
        TRY(close_generation(context_, lock_, vault_, Policy::write_through));
        return true;
    }

    bool note(const Copy& copy, const Error& error, bool may_pass) {
        problems_ += fmt::format("; {} on {}: {}", log_name(copy.id), copy.host, error.message);
        may_pass_ = may_pass_ || may_pass;
        return false;
    }

    Context& context_;
    Lock& lock_;
    Vault& vault_;
    const Job& on_step_;
    std::optional<std::pair<Copy, bool>> torn_;
    std::string problems_;
    bool may_pass_ = false;
};

}  // namespace

Result<> replay(Context& context, Lock& lock, Vault& vault,
                const std::function<void(uint64_t)>& on_progress) {
    Instant quiet_until;
    const Job on_step = [&] {
        if (context.runtime.now() < quiet_until) return;
        quiet_until = context.runtime.now() + 250ms;
        on_progress(context.counters.replayed_writes);
    };
    auto outcome = Recovery(context, lock, vault, on_step).run();
    context.obstacle.reset();
    return outcome;
}

Result<> part_from_original(Context& context, Lock& lock, Vault& vault, Policy policy) {
    const std::string name = context.home.recipe().name();
    if (vault.rewound) {
        return fail(Code::corrupt,
                    "{} was copied in the middle of a replay, and may have old data over new; take "
                    "another copy, or use this one after 'vmfsctl flash accept-loss'",
                    name);
    }
    TRY(close_generation(context, lock, vault, policy));
    RARE("a copy of a stale disk is opened");
    context.settings.warn(fmt::format(
        "{} is a copy of {}, taken during write-back; it holds what a power cut at that moment "
        "would have left, and may lack flushed writes, which stay with the original in {}",
        name, vault.recipe.name(), vault.owner.text()));
    return {};
}

Result<> close_generation(Context& context, Lock& lock, Vault& vault, Policy policy) {
    Vault clean = vault;
    clean.policy = std::min(policy, Policy::write_through);
    clean.dirty_bytes = 0;
    clean.awaited = clean.rewound = false;
    clean.peers.clear();
    TRY(context.on_disk(lock, [&] { return context.home.write_vault(clean); }));
    vault = std::move(clean);
    return {};
}

}  // namespace vmfs::flash
