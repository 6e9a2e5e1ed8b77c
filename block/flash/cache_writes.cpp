// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/cache.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

// A longer write to the disk is not worth its place in the cache.
constexpr uint64_t most_cached_write = 2 * MiB;
constexpr int throttle_report_ticks = 10;

}  // namespace

Result<> Cache::write(uint64_t offset, IoVector data, Durability durability) {
    return change(Kind::data, offset, data.size(), data, durability == Durability::forced);
}

Result<> Cache::write_zeros(uint64_t offset, uint64_t length, Space space, Durability durability) {
    return change(space == Space::keep ? Kind::zeros : Kind::unmapped_zeros, offset, length, {},
                  durability == Durability::forced);
}

Result<> Cache::discard(uint64_t offset, uint64_t length) {
    return change(Kind::discard, offset, length, {}, false);
}

Result<> Cache::flush() {
    Lock lock(context_.mutex);
    // The second is a generation that could not be entered, perhaps for want of a flush.
    if (phase_ < Phase::write_back ||
        (phase_ == Phase::closing && journal_->destager.last() == 0)) {
        lock.unlock();
        return context_.home.disk().flush();
    }
    const auto journal = journal_;
    TRY(context_.await_lease(lock));
    journal->promise(TRY(journal->make_durable(lock)));
    return context_.await_lease(lock);
}

bool Cache::may_log() {
    if (phase_ == Phase::draining) {
        const Destager& destager = journal_->destager;
        if (destager.time_to_destage() <= context_.settings.tick ||
            2 * (destager.last() - drain_last_) >= destager.destaged() - drain_destaged_) {
            return false;
        }
    }
    return (phase_ == Phase::write_back || phase_ == Phase::draining) && journal_->make_room();
}

// Waits until a write may go to the disk, or there is room for it in the log.
Result<> Cache::admit(Lock& lock) {
    if (phase_ > Phase::starting) TRY(context_.await_lease(lock));
    if (phase_ <= Phase::starting || may_log()) return {};
    if (phase_ == Phase::write_back) context_.counters.stalled_writes++;
    std::optional<Error> hopeless;
    TRY(context_.await(lock, context_.changed, "room in the flash cache", [&] {
        if (phase_ <= Phase::starting || may_log()) return true;
        if (!forfeiting_) hopeless = journal_->destager.unreadable;
        if (auto lease = context_.home.check_lease(); failed_with(lease, Code::stale))
            hopeless = lease.error();
        return hopeless.has_value();
    }));
    return hopeless ? Result<>(Failure(*hopeless)) : Result<>();
}

Duration Cache::delay() const {
    if (phase_ != Phase::write_back) return 0s;
    return delay_for(pressure_of(journal_->load(), context_.settings), journal_->destager.latency(),
                     is_delaying_);
}

void Cache::throttle(Lock& lock, Instant start) {
    const Duration least = delay();
    is_delaying_ = least > 0s;
    if (!is_delaying_) return;
    RARE("flow control delays a write");
    context_.counters.delayed_writes++;
    if (start >= throttled_until_) context_.alert();
    throttled_until_ = start + throttle_report_ticks * context_.settings.tick;
    unlocked(lock, [&] { context_.runtime.sleep_until(start + least); });
}

Result<> Cache::change(Kind kind, uint64_t offset, uint64_t length, IoVector data, bool forced) {
    const Instant start = context_.runtime.now();
    Lock lock(context_.mutex);
    if (!active_) return fail(Code::read_only, "the flash cache is inactive");
    if (borrower_) borrower_->note_write(offset, length);
    // Writes that wait side by side need no order, and so can go to the disk side by side.
    std::shared_ptr<Journal> journal = journal_;
    Serial after = journal ? journal->promised() : 0;
    if (length == 0) return {};
    while (length > 0) {
        TRY(admit(lock));
        // Any earlier part is durable on the disk by now.
        if (phase_ <= Phase::starting)
            return change_directly(lock, kind, offset, length, data, forced);
        if (std::exchange(journal, journal_) != journal_) after = 0;
        const uint64_t taken = journal->append(kind, offset, length, data, forced, after);
        spoil_flights(offset, taken);
        offset += taken;
        length -= taken;
        if (kind == Kind::data) data = data.slice(taken, length);
    }
    if (!forced) {
        throttle(lock, start);
        return {};
    }
    const Serial durable = TRY(journal->make_durable(lock));
    throttle(lock, start);
    journal->promise(durable);
    return context_.await_lease(lock);
}

Result<> Cache::change_directly(Lock& lock, Kind kind, uint64_t offset, uint64_t length,
                                IoVector data, bool forced) {
    const auto flight = begin_flight(offset, length, true);
    if (footprint_) footprint_->index.erase(flight->first_block, flight->end_block);
    std::shared_ptr<Fill> fill;
    const size_t blocks = flight->end_block - flight->first_block;
    if (footprint_ && kind == Kind::data && length >= block_size && length <= most_cached_write) {
        fill = std::make_shared<Fill>(Fill{footprint_,
                                           flight,
                                           flight->first_block,
                                           {context_.buffers, blocks * block_size},
                                           std::vector<bool>(blocks, true)});
        if (offset % block_size != 0) fill->wanted.front() = false;
        if ((offset + length) % block_size != 0) fill->wanted.back() = false;
    }
    direct_writes_++;
    auto outcome = unlocked(lock, [&]() -> Result<> {
        ByteStore& disk = context_.home.disk();
        if (kind == Kind::discard) return disk.discard(offset, length);
        if (kind != Kind::data) {
            TRY(disk.write_zeros(offset, length,
                                 kind == Kind::zeros ? Space::keep : Space::release));
            return forced ? disk.flush() : Result<>();
        }
        // The disk and the flash must get the same bytes, whatever the guest does to its own.
        if (fill) {
            const Bytes copy = fill->buffer.bytes().subspan(offset % block_size, length);
            data.copy_to(copy);
            data = copy;
        }
        return disk.write(offset, data, forced ? Durability::forced : Durability::cached);
    });
    if (--direct_writes_ == 0 && phase_ == Phase::switching) context_.changed.notify_all();
    flight->is_write = false;
    if (outcome && fill) {
        start_fill(fill);
    } else {
        flights_.erase(flight);
    }
    return outcome;
}

}  // namespace vmfs::flash
