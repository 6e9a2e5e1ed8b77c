// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/cache.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

constexpr uint64_t most_read_bytes = MiB;
constexpr uint64_t most_fill_bytes = 16 * MiB;
constexpr unsigned most_parallel_runs = 16;

}  // namespace

// Where each block of a read comes from, as of one moment. Its slots are pinned.
struct Cache::ReadPlan {
    struct Hit {
        size_t at = 0;  // in blocks, from the first
        size_t count = 0;
        Slot slot = 0;
    };

    std::shared_ptr<Footprint> footprint;
    std::shared_ptr<Journal> journal;
    uint64_t first_block = 0;
    std::vector<Patch> patches;
    std::vector<Hit> hits;
    size_t first_miss = 0;
    std::vector<bool> misses;  // from the first to the last

    void look_up(size_t blocks) {
        for (size_t at = 0; at < blocks; at++) {
            const auto slot = footprint->index.find(first_block + at);
            if (!slot || (footprint->failure && !footprint->is_logging(*slot))) {
                if (misses.empty()) first_miss = at;
                misses.resize(at - first_miss);
                misses.push_back(true);
                continue;
            }
            footprint->index.use(*slot);
            Hit* last = hits.empty() ? nullptr : &hits.back();
            if (last != nullptr && last->at + last->count == at &&
                last->slot + last->count == *slot && *slot % footprint->label.segment_slots != 0) {
                last->count++;
            } else {
                hits.push_back({at, 1, *slot});
            }
        }
    }

    template <typename Visit>
    void for_each_slot(Visit visit) const {
        for (const Hit& hit : hits) visit(hit.slot);
        for (const Patch& patch : patches) {
            if (patch.kind == Kind::data) visit(patch.slot);
        }
    }
};

Cache::Flights::iterator Cache::begin_flight(uint64_t offset, uint64_t length, bool is_write) {
    Flight flight{offset / block_size, divide_up(offset + length, block_size), is_write};
    flight.spoiled = std::ranges::any_of(flights_, [&](const Flight& other) {
        return other.is_write && other.first_block < flight.end_block &&
               flight.first_block < other.end_block;
    });
    if (is_write) spoil_flights(offset, length);
    return flights_.insert(flights_.end(), flight);
}

void Cache::spoil_flights(uint64_t offset, uint64_t length) {
    for (Flight& flight : flights_) {
        if (flight.first_block * block_size < offset + length &&
            offset < flight.end_block * block_size && !breached(Breach::fill_over_newer_write)) {
            RARE("a write spoils a fill");
            flight.spoiled = true;
        }
    }
}

// The request does not wait for it. It ends the flight.
void Cache::start_fill(const std::shared_ptr<Fill>& fill) {
    const uint64_t bytes = fill->buffer.bytes().size();
    // Blocks miss again and again until their first fill is on the flash.
    const auto has_the_same = [&, &own = *fill->flight](const Flight& other) {
        return other.is_filling && !other.spoiled && other.first_block == own.first_block &&
               other.end_block == own.end_block;
    };
    if (fill->flight->spoiled || fill_bytes_ >= most_fill_bytes ||
        std::ranges::any_of(flights_, has_the_same)) {
        flights_.erase(fill->flight);
        return;
    }
    fill->flight->is_filling = true;
    fill_bytes_ += bytes;
    context_.spawn_here([this, fill, bytes](Lock& lock) {
        const std::vector<bool>& wanted = fill->wanted;
        for (size_t at = 0, end = 1; at < wanted.size(); at = end++) {
            if (!wanted[at]) continue;
            while (end < wanted.size() && wanted[end]) end++;
            fill->footprint->store(
                lock, fill->buffer.blocks(at, end - at), [&](size_t index, Slot slot) {
                    if (!fill->flight->spoiled)
                        fill->footprint->index.insert(fill->first_block + at + index, slot);
                });
        }
        fill_bytes_ -= bytes;
        flights_.erase(fill->flight);
    });
}

Result<> Cache::read(uint64_t offset, IoVector data) {
    Lock lock(context_.mutex);
    while (data.size() > 0) {
        if (active_ && footprint_) TRY(context_.await_lease(lock));
        if (!active_ || !footprint_) {
            lock.unlock();
            return context_.home.disk().read(offset, data);
        }
        const size_t length = std::min(data.size(), most_read_bytes - offset % block_size);
        if (!TRY(read_once(lock, offset, data.slice(0, length)))) continue;
        offset += length;
        data = data.slice(length, data.size() - length);
    }
    return {};
}

// Returns false if things have changed, and it must be tried again.
Result<bool> Cache::read_once(Lock& lock, uint64_t offset, IoVector data) {
    ReadPlan plan{footprint_, journal_, offset / block_size};
    const size_t blocks = divide_up(offset + data.size(), block_size) - plan.first_block;
    const uint64_t start = plan.first_block * block_size;
    if (journal_) plan.patches = journal_->patches.within(start, start + blocks * block_size);
    // Only the disk knows what a discard leaves.
    const auto discard = std::ranges::find(plan.patches, Kind::discard, &Patch::kind);
    if (discard != plan.patches.end()) {
        RARE("a read waits for a discard");
        TRY(context_.await(lock, context_.changed, "a discard to reach the disk", [&] {
            return journal_ != plan.journal || journal_->destager.destaged() >= discard->serial;
        }));
        return false;
    }
    plan.look_up(blocks);
    plan.for_each_slot([&](Slot slot) { plan.footprint->pin(slot); });
    const Finally unpin(
        [&] { plan.for_each_slot([&](Slot slot) { plan.footprint->unpin(slot); }); });

    // The guest can change its own memory at any time, so checksums are taken of a copy.
    BufferPool::Loan buffer(context_.buffers, blocks * block_size);
    std::optional<Flights::iterator> flight;
    const Finally land([&] {
        if (flight) flights_.erase(*flight);
    });
    if (!plan.misses.empty()) {
        flight = begin_flight(start, blocks * block_size, false);
        TRY(read_misses(lock, plan, buffer.blocks(plan.first_miss, plan.misses.size())));
    }
    if (!TRY(read_hits(lock, plan, buffer.bytes()))) return false;
    unlocked(lock, [&] { data.copy_from(buffer.bytes().subspan(offset - start, data.size())); });

    const auto missed = static_cast<size_t>(std::ranges::count(plan.misses, true));
    context_.counters.read_misses += missed;
    context_.counters.read_hits += blocks - missed;
    if (!flight) return true;
    std::vector<bool> wanted(blocks);
    std::copy(plan.misses.begin(), plan.misses.end(),
              wanted.begin() + static_cast<ptrdiff_t>(plan.first_miss));
    for (const Patch& patch : plan.patches) {
        for (uint64_t at = patch.offset / block_size; at * block_size < patch.end; at++)
            wanted[at - plan.first_block] = false;
    }
    if (start + blocks * block_size > disk_size_) wanted.back() = false;
    start_fill(std::make_shared<Fill>(Fill{plan.footprint, *std::exchange(flight, std::nullopt),
                                           plan.first_block, std::move(buffer), wanted}));
    return true;
}

// One request covers them all, and the hits between them too.
Result<> Cache::read_misses(Lock& lock, const ReadPlan& plan, Bytes blocks) {
    const uint64_t offset = (plan.first_block + plan.first_miss) * block_size;
    if (borrower_ && std::shared_ptr(borrower_)->read(lock, offset, blocks)) return {};
    const Bytes inside =
        blocks.first(std::min(blocks.size(), disk_size_ - std::min(offset, disk_size_)));
    std::ranges::fill(blocks.subspan(inside.size()), 0);
    return unlocked(lock, [&] { return context_.home.disk().read(offset, inside); });
}

Result<bool> Cache::read_hits(Lock& lock, const ReadPlan& plan, Bytes blocks) {
    bool sound = true;
    const auto read_run = [&](Lock& its_lock, const ReadPlan::Hit& hit) -> Result<> {
        const Bytes into = blocks.subspan(hit.at * block_size, hit.count * block_size);
        if (!TRY(read_slots(its_lock, plan, hit.slot, into))) sound = false;
        return {};
    };
    if (plan.hits.size() == 1) TRY(read_run(lock, plan.hits.front()));
    if (plan.hits.size() > 1) {
        TRY(unlocked(lock, [&] {
            return for_each_parallel(context_.runtime, plan.hits.size(), most_parallel_runs,
                                     [&](size_t index) {
                                         Lock its_lock(context_.mutex);
                                         return read_run(its_lock, plan.hits[index]);
                                     });
        }));
    }
    for (const Patch& patch : plan.patches) {
        const Bytes into =
            blocks.subspan(patch.offset - plan.first_block * block_size, patch.end - patch.offset);
        if (patch.kind != Kind::data) {
            std::ranges::fill(into, 0);
            continue;
        }
        const BufferPool::Loan block(context_.buffers, block_size);
        if (!TRY(read_slots(lock, plan, patch.slot, block.bytes()))) return false;
        std::memcpy(into.data(), &block.bytes()[patch.offset % block_size], into.size());
    }
    return sound;
}

// Returns false if they are bad and the disk has them, once the index has forgotten them.
Result<bool> Cache::read_slots(Lock& lock, const ReadPlan& plan, Slot first, Bytes blocks) {
    const auto outcome = plan.journal ? plan.journal->read_slots(lock, first, blocks)
                                      : plan.footprint->read(lock, first, blocks);
    if (outcome) return true;
    const size_t count = blocks.size() / block_size;
    if (plan.journal && plan.journal->is_dirty(first, count)) return Failure(outcome.error());
    RARE("a clean block is bad");
    BlockIndex& index = plan.footprint->index;
    for (Slot slot = first; slot < first + count; slot++) {
        if (const auto block = index.block_in(slot)) index.erase(*block);
    }
    return false;
}

Result<Run> Cache::describe(uint64_t offset, uint64_t length) {
    // What is clean at this moment is on the disk when that is asked.
    Lock lock(context_.mutex);
    uint64_t dirty_until = offset;
    if (journal_) {
        for (const Change& change : journal_->destager.backlog()) {
            // qemu-img takes a run of zeros to reach to the end of its last sector.
            const uint64_t start = round_down(change.offset, block_size);
            if (start > dirty_until) {
                length = std::min(length, start - offset);
            } else {
                dirty_until = std::max(dirty_until, round_up(change.end(), block_size));
            }
        }
    }
    lock.unlock();
    if (dirty_until > offset) return Run{std::min(length, dirty_until - offset)};
    return context_.home.disk().describe(offset, length);
}

}  // namespace vmfs::flash
