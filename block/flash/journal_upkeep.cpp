// SPDX-License-Identifier: GPL-2.0-or-later
// The way out of the logs: reading back, retiring, checkpoints, and the end of a generation.
#include "flash/journal.h"
#include "flash/safety.h"

namespace vmfs::flash {

void Journal::start() {
    const auto keep = [this](void (*job)(Journal&, Lock&)) {
        keepers_++;
        context_.spawn([this, job, self = shared_from_this()](Lock& lock) {
            job(*this, lock);
            keepers_--;
            context_.changed.notify_all();
        });
    };
    keep([](Journal& journal, Lock& lock) { journal.destager.run(lock); });
    keep([](Journal& journal, Lock& lock) { journal.keep_checkpoints(lock); });
}

void Journal::stop(Lock& lock) {
    stopping_ = true;
    destager.stop();
    synced_.notify_all();
    checkpoint_.notify_one();
    context_.changed.wait_for(lock, [&] { return keepers_ == 0 && writers_ == 0; });
    synced_.wait_for(lock, [&] { return !flushing_; });
}

void Journal::close(Lock& lock) {
    closed_ = true;
    context_.changed.notify_all();
    mark_.count++;
    mark_.closed = true;
    // A copy that misses this learns the same from the vault.
    context_.spawn([this, self = shared_from_this()](Lock& its_lock) {
        unlocked(its_lock, [&] {
            for (const Replica& replica : replicas_) {
                (void)replica.link->call({Verb::drop});
                replica.link->close({Code::cancelled, "closed"});
            }
        });
        for (Replica& replica : replicas_) replica.second_link = nullptr;
    });
    // The mark comes before any reuse, in case the disk is set back into this generation.
    if (!footprint_->failure) {
        const auto marked = unlocked(lock, [&] {
            return footprint_->file->write(mark_.position(), padded(mark_.encode()),
                                           Durability::forced);
        });
        if (!marked) footprint_->fail_with(marked.error());
    }
    release_segments(UINT64_MAX);
}

bool Journal::is_dirty(Slot first, size_t count) const {
    return !closed_ && std::ranges::any_of(destager.backlog(), [&](const Change& change) {
        return change.kind == Kind::data && change.slot < first + count &&
               first < change.slot + change.slots();
    });
}

Result<> Journal::read_slots(Lock& lock, Slot first, Bytes blocks) {
    for (const Frame& frame : frames_) {
        if (closed_ || first <= frame.slot || first > frame.slot + frame.head.checksums.size())
            continue;
        const Bytes held = frame.buffer.blocks(first - frame.slot, blocks.size() / block_size);
        std::memcpy(blocks.data(), held.data(), held.size());
        return {};
    }
    auto outcome = footprint_->read(lock, first, blocks);
    if (outcome || !is_dirty(first, blocks.size() / block_size)) return outcome;
    footprint_->fail_with(outcome.error());
    // Without the lease the peers need their copies for a replay, and the links are closed.
    while (!replicas_.empty() && !stopping_ && context_.await_lease(lock)) {
        if (!is_dirty(first, blocks.size() / block_size)) break;
        if (read_from_replicas(lock, first, blocks)) return {};
        if (context_.home.check_lease()) break;
    }
    return fail(Code::io, "the flash has failed with writes that the disk lacks: {}",
                outcome.error().message);
}

Result<> Journal::read_from_replicas(Lock& lock, Slot first, Bytes blocks) {
    const auto live =
        std::ranges::find(live_, footprint_->segment_of(first), &LiveSegment::segment);
    INVARIANT(live != live_.end());
    const uint64_t position = position_of(replica_slot(*live, first));
    const auto checksums = footprint_->index.checksums(first, blocks.size() / block_size);
    for (Replica& replica : replicas_) {
        unlocked(lock, [&] { redialling_.lock(); });
        auto link = replica.second_link ? replica.second_link : replica.link;
        if (!link->health() && !closed_) {
            RARE("a lost peer is dialled for its copy");
            const auto again = unlocked(lock, [&] {
                return PeerLink::dial(context_, replica.copy.address,
                                      {Verb::fetch, replica.copy.id});
            });
            if (again && !closed_) link = replica.second_link = *again;
        }
        redialling_.unlock();
        const auto read = unlocked(lock, [&] { return link->read(position, blocks); });
        if (!read || !verify_blocks(blocks, checksums)) continue;
        RARE("dirty data is read back from a peer");
        return {};
    }
    return fail(Code::io, "no peer has them");
}

// What lay under a patch is out of date, now that the disk has the patch.
void Journal::retire(Serial serial, const Change& change) {
    if (patches.count() == 0) return;
    for (const Patch& patch : patches.within(change.offset, change.end())) {
        if (patch.serial != serial) continue;
        footprint_->index.erase(patch.offset / block_size);
        footprint_->index.erase((patch.end - 1) / block_size);
        patches.erase(patch.offset, patch.end);
    }
}

void Journal::on_retired() {
    context_.changed.notify_all();
    if (needs_checkpoint() || (destager.backlog().empty() && context_.draining)) context_.alert();
}

bool Journal::is_short_of_room() const {
    if (live_.empty() || breakage_ || footprint_->failure) return false;
    const bool front_is_full = live_.size() > 1 || end_slot_ - next_slot_ < 2;
    return front_is_full && live_.size() * 2 >= most_segments();
}

bool Journal::needs_checkpoint() const {
    if (live_.empty() || (!is_short_of_room() && live_.front().segment < footprint_->capacity()))
        return false;
    return live_.front().last > vault_checkpoint_ && live_.front().last <= destager.destaged();
}

void Journal::note_checkpoint(Serial checkpoint) {
    vault_checkpoint_ = checkpoint;
    checkpoint_.notify_one();
}

// A segment may be used again only when no replay could need it, and no copy is still writing it.
Serial Journal::releasable() const {
    return std::min(
        breached(Breach::reuse_before_checkpoint) ? destager.destaged() : vault_checkpoint_,
        written_);
}

bool Journal::is_mark_urgent() const {
    return is_short_of_room() && live_.front().last <= releasable();
}

void Journal::hang_up(const Error& reason) {
    for (const Replica& replica : replicas_) {
        replica.link->close(reason);
        if (replica.second_link) replica.second_link->close(reason);
    }
}

void Journal::keep_checkpoints(Lock& lock) {
    while (true) {
        checkpoint_.wait_for(
            lock, [&] { return stopping_ || is_mark_urgent(); },
            context_.runtime.now() + context_.settings.tick);
        if (stopping_) return;
        // Peers that lose their link try for the lock, and so replay if ours runs out.
        if (const auto lease = context_.home.check_lease(); !lease) {
            hang_up(lease.error());
        }
        if (breakage() != nullptr) continue;
        if (needs_checkpoint()) context_.alert();
        const Serial through = releasable();
        if (vault_checkpoint_ != mark_.destaged || promised_ != mark_.promised) {
            mark_.count++;
            mark_.destaged = vault_checkpoint_;
            mark_.promised = promised_;
            if (!to_all(lock, Verb::write_durably, mark_.position(), mark_.position(),
                        padded(mark_.encode()).bytes())) {
                continue;
            }
        }
        release_segments(through);
    }
}

void Journal::release_segments(Serial through) {
    for (; !live_.empty() && live_.front().last <= through; live_.pop_front()) {
        const bool is_open = live_.size() == 1 && end_slot_ - next_slot_ >= 2;
        // An open segment is given up only if the share has shrunk away from under it.
        if (is_open && !closed_ && live_.front().segment < footprint_->capacity()) break;
        if (live_.size() == 1) next_slot_ = end_slot_ = 0;
        footprint_->release(live_.front().segment);
        context_.changed.notify_all();
    }
}

}  // namespace vmfs::flash
