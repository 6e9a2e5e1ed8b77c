// SPDX-License-Identifier: GPL-2.0-or-later
// The daemon's watch over its folder: the vault decides what becomes of each log.
#include "base/text.h"
#include "flash/context.h"
#include "flash/log_files.h"
#include "flash/log_scan.h"
#include "flash/peer_server.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

// In ticks: how long blocks are kept for a migration's destination, and how long an empty copy
// is kept for a vault that is still being written.
constexpr unsigned lending_looks = 600;
constexpr unsigned grace_looks = 120;

}  // namespace

void PeerServer::watch() {
    TaskGroup looks(runtime_, UINT32_MAX);
    Lock lock(mutex_);
    while (!stopping_) {
        const auto entries =
            unlocked(lock, [&] { return folder_.list(); }).value_or(std::vector<Folder::Entry>());
        std::set<std::string> names;
        for (const Folder::Entry& entry : entries) names.insert(entry.name);
        std::erase_if(watched_, [&](const auto& one) {
            return !one.second.busy && !names.contains(log_name(one.first));
        });
        for (const Folder::Entry& entry : entries) {
            const auto copy = copy_named(entry.name);
            if (!copy || std::exchange(watched_[*copy].busy, true)) continue;
            (void)looks.start([this, id = *copy, in_use = entry.in_use,
                               is_lent = names.contains(index_name(*copy)),
                               &watched = watched_[*copy]]() -> Result<> {
                look_at(id, in_use, is_lent, watched);
                return {};
            });
        }
        changed_.wait_for(
            lock, [&] { return stopping_; }, runtime_.now() + settings_.tick);
    }
}

void PeerServer::look_at(uint64_t copy, bool in_use, bool is_lent, Watched& watched) {
    Lock lock(mutex_);
    const auto found = attached_.find(copy);
    const Attachment attachment = found != attached_.end() ? found->second : Attachment();
    watched.idle_looks = in_use ? 0 : watched.idle_looks + 1;
    const Result<> outcome = unlocked(lock, [&]() -> Result<> {
        if (!in_use) return look_after(copy, is_lent, watched.idle_looks);
        const auto reached = attachment.label ? check_reach(*attachment.label) : Result<>();
        if (reached) return {};
        RARE("a peer that has lost the disk resigns");
        attachment.stream->shut_down();
        return Failure(reached.error().about("no longer a replica, without the disk"));
    });
    const std::string problem = outcome ? "" : printable(outcome.error().message);
    if (std::exchange(watched.said, problem) != problem && !problem.empty() && !stopping_)
        settings_.log(fmt::format("{}: {}", log_name(copy), problem));
    watched.busy = false;
}

Result<> PeerServer::remove_unused(uint64_t copy) {
    const auto turn = TRY(folder_.take_turn());
    const auto file = folder_.open(log_name(copy), Folder::Access::lock);
    return file ? remove_copy(folder_, copy) : Result<>();
}

// Nobody was writing this log when the folder was listed, and nobody ever writes it again.
Result<> PeerServer::look_after(uint64_t copy, bool is_lent, unsigned idle_looks) {
    const auto file = folder_.open(log_name(copy), Folder::Access::peek);
    if (failed_with(file, Code::not_found)) return {};
    const LogHead head = TRY(read_head(*TRY(file)));
    if (!head.is_open())
        return is_lent && idle_looks < lending_looks ? Result<>() : remove_unused(copy);

    const Recipe& recipe = head.label.recipe;
    const auto vault = TRY(disks_.read_vault(recipe.seeking(head.label.generation.disk)));
    const Standing standing = standing_of(head.label.generation, vault);
    if (standing == Standing::obsolete) {
        RARE("an old copy is dropped");
        settings_.log(fmt::format("{}: dropped, because {} is past generation {}", log_name(copy),
                                  printable(recipe.name()), head.label.generation.number));
        return is_lent && idle_looks < lending_looks ? Result<>() : remove_unused(copy);
    }
    if (standing == Standing::foreign) {
        if (head.mark.count == 0 && TRY(scan_log(**file, head, 0)).changes.empty())
            return idle_looks < grace_looks ? Result<>() : remove_unused(copy);
        return fail(Code::stale, "it is kept, but {}", why_foreign(recipe, vault));
    }
    if (!vault->recipe.complete) {
        return fail(Code::unsupported, "it is kept for the next QEMU that opens {}", recipe.name());
    }
    TRY(about("cannot replay it yet", disks_.replay(*vault)));
    RARE("a daemon replays");
    settings_.log(fmt::format("{}: replayed; {} is up to date", log_name(copy),
                              printable(vault->recipe.name())));
    return {};
}

}  // namespace vmfs::flash
