// SPDX-License-Identifier: GPL-2.0-or-later
// OpenFile's requests, on their callers' loops.
#include <shared_mutex>

#include "base/text.h"
#include "volume/file_trim.h"
#include "volume/open_file.h"
#include "volume/unlocked_file.h"

namespace vmfs {
namespace {

// Below this, writing zeros is cheaper than a transaction.
constexpr uint64_t worth_unwriting = 256 * KiB;

// Calls piece(offset, data) for each block that the request touches.
template <typename Piece>
Result<> for_each_block(Runtime& runtime, uint64_t offset, IoVector data, Piece piece) {
    constexpr unsigned parallel_blocks = 8;
    if (data.size() == 0) return {};
    if (offset % block_size + data.size() <= block_size) return piece(offset, data);
    const uint64_t base = round_down(offset, block_size);
    const uint64_t end = offset + data.size();
    return for_each_parallel(runtime, divide_up(end - base, block_size), parallel_blocks,
                             [&](size_t index) {
                                 const uint64_t from = std::max(offset, base + index * block_size);
                                 const uint64_t to = std::min(end, base + (index + 1) * block_size);
                                 return piece(from, data.slice(from - offset, to - from));
                             });
}

}  // namespace

// On success the caller shares the gate. Even a hole is not read without the lease.
Result<> OpenFile::enter() {
    if (lun_.lease().valid() && gate_.try_lock_shared_until(Instant())) return {};
    Patience patience = lun_.patience(lun_.bounded().patience);
    TRY(lun_.lease().await(patience));
    while (!gate_.try_lock_shared_until(patience.next_look())) {
        if (patience.exhausted())
            return fail(Code::timed_out, "{} is held up by a change to its metadata", path_);
    }
    return {};
}

// Runs `step` within the gate, and again whenever it has needed something first.
template <typename Step>
Result<> OpenFile::serve(uint64_t offset, Step step) {
    while (true) {
        TRY(enter());
        std::shared_lock passage(gate_, std::adopt_lock);
        const Need need = TRY(step());
        passage.unlock();
        if (need == Need::nothing) return {};
        TRY(call(Wait::request, [=](OpenFile& file) { return file.meet(need, offset); }));
    }
}

Result<> OpenFile::read_piece(uint64_t offset, IoVector data) {
    return serve(offset, [&]() -> Result<Need> {
        if (offset >= largest_file) {
            data.fill_zeros();
        } else if (mode_ == LockMode::free) {
            TRY(UnlockedFile(mount_, id()).read(offset, data));
        } else if (is_tree_) {
            return io_.read(offset, data);
        } else {
            copy_range(small_, offset, data);
        }
        return Need::nothing;
    });
}

Result<> OpenFile::read(uint64_t offset, IoVector data) {
    mount_.counters.reads.fetch_add(1, std::memory_order_relaxed);
    // An interrupted shrink can leave old bytes past the end.
    const uint64_t end = mode_ == LockMode::free ? UINT64_MAX : size();
    const size_t inside = offset < end ? std::min<uint64_t>(data.size(), end - offset) : 0;
    if (inside < data.size()) data.slice(inside, data.size() - inside).fill_zeros();
    return for_each_block(mount_.runtime, offset, data.slice(0, inside),
                          [&](uint64_t at, IoVector piece) { return read_piece(at, piece); });
}

Result<> OpenFile::check_writable(uint64_t offset, uint64_t length) {
    const LockMode mode = mode_;
    if (mode != LockMode::exclusive && mode != LockMode::multi_writer) {
        return fail(Code::read_only, "{} is not locked for writing", path_);
    }
    if (offset > largest_file || length > largest_file - offset) {
        return fail(Code::too_large, "{}: a file has at most {}", path_, human_size(largest_file));
    }
    if (!is_modified_.load(std::memory_order_relaxed)) is_modified_ = true;
    return {};
}

// A thin tree grows by being written. Any other file is resized first.
Result<> OpenFile::make_room_for(uint64_t end) {
    const bool grows_by_itself =
        provision_ == Provision::thin && !tail_is_dirty_ && (is_tree_ || end <= largest_small_file);
    if (grows_by_itself || end <= size()) return {};
    return call(Wait::request, [end](OpenFile& file) -> Result<> {
        const Solitude alone(file);
        return end <= file.size() ? Result<>() : file.resize_alone(end, std::nullopt);
    });
}

Result<> OpenFile::write_alone(uint64_t offset, IoVector data) {
    SmallContent copy(data.size());
    data.copy_to(copy);
    return call(Wait::request, [offset, bytes = std::move(copy)](OpenFile& file) {
        return file.write_copy(offset, bytes);
    });
}

Result<> OpenFile::write_piece(uint64_t offset, IoVector data, Durability durability) {
    bool needs_solitude = false;
    TRY(serve(offset, [&]() -> Result<Need> {
        TRY(check_writable(offset, data.size()));
        if (annex_is_current_) return Need::outdating;
        const Need need =
            is_tree_ ? TRY(io_.write(offset, data, durability, false)) : Need::solitude;
        needs_solitude = need == Need::solitude;
        return needs_solitude ? Need::nothing : need;
    }));
    return needs_solitude ? write_alone(offset, data) : Result<>();
}

Result<> OpenFile::write(uint64_t offset, IoVector data, Durability durability) {
    mount_.counters.writes.fetch_add(1, std::memory_order_relaxed);
    TRY(check_writable(offset, data.size()));
    TRY(make_room_for(offset + data.size()));
    TRY(for_each_block(mount_.runtime, offset, data, [&](uint64_t at, IoVector piece) {
        return write_piece(at, piece, durability);
    }));
    if (io_.wish() != Need::nothing) nudge();
    return durability == Durability::forced ? commit() : Result<>();
}

Result<> OpenFile::commit() {
    return io_.is_dirty() ? flush() : about(path_, io_.check_no_loss());
}

Result<> OpenFile::flush_first_writes() {
    TRY(enter());
    std::shared_lock passage(gate_, std::adopt_lock);
    const Need need = TRY(io_.flush_data(lun_.bounded()));
    passage.unlock();
    // An array may keep losing its cache, so all further attempts share one timeout.
    if (need != Need::nothing)
        return call(Wait::request, [](OpenFile& file) { return file.meet(Need::commit); });
    return mount_.service.call_for_early_answer(
        Wait::request, std::bind_front(&OpenFile::commit_solid_grains, shared_from_this()));
}

Result<> OpenFile::flush() {
    if (mode_ != LockMode::exclusive && mode_ != LockMode::multi_writer) return {};
    mount_.counters.flushes.fetch_add(1, std::memory_order_relaxed);
    TRY(io_.is_dirty() ? flush_first_writes() : lun_.flush(lun_.bounded()));
    return about(path_, io_.check_no_loss());
}

Result<Run> OpenFile::describe(uint64_t offset, uint64_t length) {
    const uint64_t end = size();
    if (offset >= end) return Run{length, true, false};
    Run run{std::min(length, end - offset)};
    TRY(serve(offset, [&]() -> Result<Need> {
        if (mode_ == LockMode::free) {
            run = TRY(UnlockedFile(mount_, id()).describe(offset, run.length));
        } else if (is_tree_) {
            run = TRY(io_.describe(offset, run.length));
        }
        return Need::nothing;
    }));
    return run;
}

Result<Extent> OpenFile::locate(uint64_t offset, uint64_t length) {
    Extent extent;
    TRY(serve(offset, [&]() -> Result<Need> {
        if (mode_ == LockMode::free || !is_tree_ || offset >= size())
            return fail(Code::unsupported, "{} has no locked blocks there", path_);
        extent = TRY(io_.locate(offset, std::min(length, size() - offset)));
        return Need::nothing;
    }));
    return extent;
}

Result<> OpenFile::fill(uint64_t offset, uint64_t length,
                        const std::function<Result<>(VolumeOffset)>& fill) {
    INVARIANT((offset | length) % grain_size == 0 && offset % block_size + length <= block_size);
    TRY(check_writable(offset, length));
    TRY(make_room_for(offset + length));
    TRY(serve(offset, [&]() -> Result<Need> {
        TRY(check_writable(offset, length));
        if (annex_is_current_) return Need::outdating;
        if (!is_tree_) return fail(Code::unsupported, "{} has no blocks", path_);
        return io_.fill(offset, length, fill);
    }));
    if (io_.wish() != Need::nothing) nudge();
    return {};
}

Result<> OpenFile::outdate_bitmaps() {
    if (!annex_is_current_) return {};
    return call(Wait::request, [](OpenFile& file) { return file.meet(Need::outdating); });
}

Result<> OpenFile::use_device(bool writes, const std::function<Result<>(RawDevice&)>& request) {
    return serve(0, [&]() -> Result<Need> {
        if (writes) TRY(check_writable(0, 0));
        TRY(request(*device_));
        return Need::nothing;
    });
}

Result<> OpenFile::zero_what_is_written(uint64_t offset, uint64_t end) {
    constexpr uint64_t most_at_once = 4 * MiB;
    Buffer zeros;
    while (offset < end) {
        const Run run = TRY(describe(offset, end - offset));
        const uint64_t length = run.zeros ? run.length : std::min(run.length, most_at_once);
        if (!run.zeros) {
            if (zeros.size() < length) zeros = Buffer(length);
            TRY(write(offset, zeros.bytes(0, length), Durability::cached));
        }
        offset += length;
    }
    return {};
}

// The range is whole grains of a tree that is held exclusively.
Result<> OpenFile::unwrite(uint64_t offset, uint64_t end, Space space) {
    if (provision_ != Provision::thin) space = Space::keep;
    while (offset < end) {
        const Run run = TRY(describe(offset, end - offset));
        if (!run.zeros || (run.allocated && space == Space::release)) break;
        offset += run.length;
    }
    if (offset >= end) return {};
    return call(Wait::request, [=](OpenFile& file) -> Result<> {
        const Solitude alone(file);
        TRY(file.check_writable(offset, end - offset));
        TRY(file.outdate_annex());
        TRY(file.meet_alone(Need::commit));
        file.io_.forget_range(offset, end);
        return unwrite_range(file.mount_, file.held_, offset, end, space);
    });
}

Result<> OpenFile::write_zeros(uint64_t offset, uint64_t length, Space space) {
    TRY(check_writable(offset, length));
    const uint64_t end = offset + length;
    TRY(make_room_for(end));
    if (!is_tree_) return write(offset, Buffer(length), Durability::cached);

    const uint64_t first = round_up(offset, grain_size);
    const uint64_t last = round_down(end, grain_size);
    if (provision_ == Provision::zeroed || last < first + worth_unwriting) {
        TRY(zero_what_is_written(offset, end));
    } else {
        TRY(zero_what_is_written(offset, first));
        TRY(unwrite(first, last, space));
        TRY(zero_what_is_written(last, end));
    }
    return serve(offset, [&]() -> Result<Need> {
        TRY(check_writable(offset, length));
        if (annex_is_current_) return Need::outdating;
        io_.extend_to(end);
        return Need::nothing;
    });
}

Result<> OpenFile::discard(uint64_t offset, uint64_t length) {
    TRY(check_writable(offset, length));
    if (!is_tree_ || provision_ != Provision::thin) return {};
    const uint64_t end = offset + length;
    return unwrite(round_up(offset, grain_size),
                   end >= size() ? round_up(end, grain_size) : round_down(end, grain_size),
                   Space::release);
}

void OpenFile::nudge() {
    const std::lock_guard lock(mutex_);
    is_nudged_ = true;
    housekeeper_.notify_one();
}

}  // namespace vmfs
