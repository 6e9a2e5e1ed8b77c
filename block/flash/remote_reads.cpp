// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/remote_reads.h"

#include "flash/log_files.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

constexpr std::string_view index_magic = "VMFSFIDX";
constexpr size_t index_entry_size = 16;
constexpr size_t index_chunk = 256 * KiB;

constexpr uint64_t most_granules = 1 << 21;
// Borrowing ends when a window of requests has had too few hits, or none has come for long.
constexpr unsigned borrow_window = 256;
constexpr unsigned least_hits = borrow_window / 16;
constexpr int most_idle_ticks = 6000;
constexpr int most_dial_ticks = 100;

}  // namespace

Result<> save_index(Folder& folder, Footprint& footprint) {
    BlockIndex& index = footprint.index;
    const auto file = TRY(folder.open(index_name(footprint.label.copy), Folder::Access::create));
    const Buffer chunk(
        std::min(index_chunk, round_up(index.slots() * index_entry_size, block_size)));
    uint64_t at = block_size;
    uint32_t checksum = 0;
    for (Slot slot = 0; slot < index.slots(); at += chunk.size()) {
        size_t used = 0;
        for (; slot < index.slots() && used < chunk.size(); slot++) {
            const auto block = index.block_in(slot);
            if (!block) continue;
            store_le<uint64_t>(chunk.bytes(), used, *block);
            store_le<uint32_t>(chunk.bytes(), used + 8, slot);
            store_le<uint32_t>(chunk.bytes(), used + 12, index.checksums(slot, 1)[0]);
            used += index_entry_size;
        }
        checksum = crc32c(chunk.bytes(0, used), checksum);
        TRY(file->write(at, chunk.bytes(0, round_up(used, block_size)), Durability::cached));
    }
    Encoder head(index_magic);
    for (const uint64_t value : {footprint.label.copy, index.blocks(), uint64_t{checksum}})
        head.number(value);
    return file->write(0, padded(head.finish()), Durability::cached);
}

Result<Lender> Lender::open(Folder& folder, uint64_t copy) {
    static_assert(sizeof(Entry) == index_entry_size);
    const auto file = TRY(folder.open(index_name(copy), Folder::Access::lock));
    const uint64_t most = TRY(file->size()) / index_entry_size;
    const Buffer chunk = Buffer::uninitialized(
        std::min(index_chunk, round_up(most * index_entry_size + 1, block_size)));
    TRY(file->read(0, chunk.bytes(0, block_size)));
    Decoder head = TRY(Decoder::open(chunk.bytes(0, block_size), index_magic, "index"));
    const bool is_its_own = head.number() == copy;
    const uint64_t count = head.number(most);
    const uint64_t wanted_checksum = head.number();
    TRY(head.finish());

    Lender lender;
    lender.log_ = TRY(folder.open(log_name(copy), Folder::Access::peek));
    lender.entries_.resize(count);
    const Bytes all(reinterpret_cast<uint8_t*>(lender.entries_.data()), count * index_entry_size);
    uint32_t checksum = 0;
    for (size_t at = 0; at < all.size(); at += chunk.size()) {
        const size_t length = std::min(chunk.size(), all.size() - at);
        TRY(file->read(block_size + at, chunk.bytes(0, round_up(length, block_size))));
        checksum = crc32c(chunk.bytes(0, length), checksum);
        std::memcpy(&all[at], chunk.data(), length);
    }
    if (!is_its_own || checksum != wanted_checksum)
        return fail(Code::corrupt, "the index is damaged");
    std::ranges::sort(lender.entries_, {}, &Entry::block);
    return lender;
}

Result<> Lender::read(uint64_t first_block, Bytes blocks) const {
    const size_t count = blocks.size() / block_size;
    const std::span found(std::ranges::lower_bound(entries_, first_block, {}, &Entry::block),
                          entries_.end());
    for (size_t at = 0; at < count; at++) {
        if (at >= found.size() || found[at].block != first_block + at)
            return fail(Code::not_found, "not cached");
    }
    for (size_t at = 0, end = 1; at < count; at = end++) {
        while (end < count && found[end].slot == found[end - 1].slot + 1) end++;
        TRY(log_->read(position_of(found[at].slot),
                       blocks.subspan(at * block_size, (end - at) * block_size)));
    }
    for (size_t at = 0; at < count; at++) {
        if (!verify_blocks(blocks.subspan(at * block_size), {&found[at].checksum, 1}))
            return fail(Code::not_found, "a bad checksum");
    }
    return {};
}

Borrower::Borrower(Context& context, uint64_t disk_size)
    : context_(context),
      stopped_(context.runtime),
      granule_(round_up(disk_size / most_granules + 1, block_size)),
      written_(disk_size / granule_ + 1),
      last_hit_(context.runtime.now()) {}

void Borrower::start(const Copy& from) {
    context_.spawn([this, from, self = shared_from_this()](Lock& lock) {
        const Duration tick = context_.settings.tick;
        const auto rest = [&](Instant until) {
            stopped_.wait_for(
                lock, [&] { return over_; }, until);
        };
        // The source writes its index only after it has handed the disk over.
        while (!over_ && !link_ && context_.runtime.now() < last_hit_ + most_dial_ticks * tick) {
            link_ = unlocked(lock, [&] {
                        return PeerLink::dial(context_, from.address, {Verb::borrow, from.id});
                    }).value_or(nullptr);
            if (!link_) rest(context_.runtime.now() + tick / 2);
        }
        while (link_ && !over_ && context_.runtime.now() < last_hit_ + most_idle_ticks * tick)
            rest(last_hit_ + most_idle_ticks * tick);
        stop();
        if (const auto link = std::exchange(link_, nullptr))
            unlocked(lock, [&] { (void)link->call({Verb::drop}); });
    });
}

void Borrower::stop() {
    over_ = true;
    written_ = std::vector<bool>();
    stopped_.notify_all();
}

void Borrower::note_write(uint64_t offset, uint64_t length) {
    if (over_) return;
    const uint64_t end = std::min<uint64_t>(divide_up(offset + length, granule_), written_.size());
    for (uint64_t at = offset / granule_; at < end; at++) written_[at] = true;
}

bool Borrower::is_written(uint64_t offset, uint64_t length) const {
    for (uint64_t at = offset / granule_; at < divide_up(offset + length, granule_); at++) {
        if (at >= written_.size() || written_[at]) return !breached(Breach::borrow_written_block);
    }
    return false;
}

bool Borrower::read(Lock& lock, uint64_t offset, Bytes blocks) {
    if (over_ || !link_ || is_written(offset, blocks.size())) return false;
    const Result<> outcome = unlocked(lock, [&, link = link_] {
        return link->call({Verb::look_up, offset, static_cast<uint32_t>(blocks.size())}, blocks);
    });
    if (!outcome && outcome.error().code != Code::not_found) stop();
    count(outcome.has_value(), blocks.size() / block_size);
    return outcome.has_value();
}

void Borrower::count(bool hit, size_t blocks) {
    (hit ? context_.counters.remote_hits : context_.counters.remote_misses) += blocks;
    if (hit) {
        RARE("a remote read hits");
        hits_++;
        last_hit_ = context_.runtime.now();
    }
    if (++tries_ < borrow_window) return;
    if (hits_ < least_hits) stop();
    tries_ = hits_ = 0;
}

}  // namespace vmfs::flash
