// SPDX-License-Identifier: GPL-2.0-or-later
// A link's data path.
#include "vmdk/link.h"

#include <algorithm>
#include <shared_mutex>

#include "base/text.h"

namespace vmfs::vmdk {
namespace {

constexpr unsigned parallel_reads = 16;

// Errors from a file name it already.
template <typename T>
Result<T> about_extent(const Extent& extent, Result<T> result) {
    if (result || result.error().message.starts_with("cannot ")) return result;
    return about(extent.setup().path, std::move(result));
}

}  // namespace

size_t Link::extent_at(uint64_t offset) const {
    const auto after =
        std::partition_point(extents_.begin(), extents_.end(),
                             [&](const auto& extent) { return extent->setup().start <= offset; });
    return after - extents_.begin() - 1;
}

// Calls visit(extent, offset in it, bytes of the range before it, length).
template <typename Function>
Result<> Link::for_each_extent(uint64_t offset, uint64_t length, Function visit) {
    for (uint64_t done = 0; done < length;) {
        Extent& extent = *extents_[extent_at(offset + done)];
        const uint64_t inside = offset + done - extent.setup().start;
        const uint64_t step = std::min(length - done, extent.size() - inside);
        TRY(about_extent(extent, visit(extent, inside, done, step)));
        done += step;
    }
    return {};
}

Result<Piece> Link::map(uint64_t offset, uint64_t length) {
    const std::shared_lock shape(shape_);
    if (offset >= capacity_) return Piece{Piece::Kind::zeros, length};
    Extent& extent = *extents_[extent_at(offset)];
    const uint64_t inside = offset - extent.setup().start;
    return about_extent(extent, extent.map(inside, std::min(length, extent.size() - inside)));
}

Result<> Link::read(uint64_t offset, IoVector data) {
    const std::shared_lock shape(shape_);
    const uint64_t length =
        std::min<uint64_t>(data.size(), capacity_ - std::min<uint64_t>(offset, capacity_));
    if (length < data.size()) data.slice(length, data.size() - length).fill_zeros();

    const auto fetch = [this](Extent& extent, uint64_t inside, const Piece& piece, IoVector part) {
        if (piece.kind == Piece::Kind::stored) return piece.file->read(piece.at, part);
        if (piece.kind == Piece::Kind::packed)
            return about_extent(extent, extent.unpack(inside, part));
        ByteStore* parent = piece.kind == Piece::Kind::absent ? context_.parent.load() : nullptr;
        if (parent != nullptr) return parent->read(extent.setup().start + inside, part);
        part.fill_zeros();
        return Result<>();
    };
    std::optional<TaskGroup> others;  // all pieces but the last
    for (uint64_t done = 0; done < length;) {
        Extent& extent = *extents_[extent_at(offset + done)];
        const uint64_t inside = offset + done - extent.setup().start;
        const Piece piece = TRY(about_extent(
            extent, extent.map(inside, std::min(length - done, extent.size() - inside))));
        const IoVector part = data.slice(done, piece.length);
        done += piece.length;
        const bool blank = piece.kind == Piece::Kind::zeros ||
                           (piece.kind == Piece::Kind::absent && context_.parent == nullptr);
        if (done == length || blank) {
            TRY(fetch(extent, inside, piece, part));
            continue;
        }
        if (!others) others.emplace(context_.environment.runtime, parallel_reads);
        TRY(others->start([=, &extent] { return fetch(extent, inside, piece, part); }));
    }
    return others ? others->wait() : Result<>();
}

Result<Run> Link::describe(uint64_t offset, uint64_t length) {
    const Piece piece = TRY(map(offset, length));
    if (piece.kind == Piece::Kind::stored) return piece.file->describe(piece.at, piece.length);
    if (piece.kind == Piece::Kind::packed) return Run{.length = piece.length};
    ByteStore* parent = piece.kind == Piece::Kind::absent ? context_.parent.load() : nullptr;
    if (parent != nullptr) return parent->describe(offset, piece.length);
    return Run{piece.length, true, false};
}

bool Link::is_prepared(uint64_t offset, uint64_t length, Effect effect) {
    if (offset + length > capacity_ || (effect == Effect::changes && !has_new_cid_)) return false;
    for (size_t index = extent_at(offset);
         index < extents_.size() && extents_[index]->setup().start < offset + length; index++) {
        if (!prepared_[index] && extents_[index]->size() > 0) return false;
    }
    return true;
}

template <typename Function>
Result<> Link::change(uint64_t offset, uint64_t length, Effect effect, Function visit) {
    if (length == 0) return {};
    if (offset % sector_size != 0 || length % sector_size != 0) {
        return fail(Code::invalid, "a VMDK is written in whole sectors");
    }
    std::shared_lock shape(shape_);
    while (!is_prepared(offset, length, effect)) {
        shape.unlock();
        {
            const std::unique_lock alone(shape_);
            TRY(prepare(offset, length, effect));
        }
        shape.lock();
    }
    Result<> outcome = for_each_extent(offset, length, visit);
    if (watched_) moved();
    shape.unlock();
    const uint64_t dirty = context_.dirty_bytes;
    if (outcome && dirty >= min_table_cache_size / 4 && dirty > cache().cache()->dirty_limit()) {
        return commit();
    }
    return outcome;
}

Result<> Link::write(uint64_t offset, IoVector data, Effect effect) {
    return change(offset, data.size(), effect,
                  [&](Extent& extent, uint64_t inside, uint64_t done, uint64_t length) {
                      return extent.write(inside, data.slice(done, length));
                  });
}

Result<> Link::write(uint64_t offset, IoVector data, Durability durability) {
    TRY(write(offset, data, Effect::changes));
    return durability == Durability::forced ? flush() : Result<>();
}

Result<> Link::write_zeros(uint64_t offset, uint64_t length, Space space, Effect effect) {
    return change(offset, length, effect,
                  [&](Extent& extent, uint64_t inside, uint64_t /*done*/, uint64_t step) {
                      return extent.write_zeros(inside, step, space);
                  });
}

Result<> Link::write_zeros(uint64_t offset, uint64_t length, Space space) {
    return write_zeros(offset, length, space, Effect::changes);
}

// A grain keeps its place, and the file below gives up the space.
Result<> Link::discard(uint64_t offset, uint64_t length) {
    return change(
        offset, length, Effect::changes,
        [&](Extent& extent, uint64_t inside, uint64_t /*done*/, uint64_t step) -> Result<> {
            for (const uint64_t end = inside + step; inside < end;) {
                const Piece piece = TRY(extent.map(inside, end - inside));
                if (piece.kind == Piece::Kind::stored) {
                    TRY(piece.file->discard(piece.at, piece.length));
                }
                inside += piece.length;
            }
            return {};
        });
}

Result<> Link::commit() {
    const std::shared_lock shape(shape_);
    return for_each_parallel(context_.environment.runtime, written_.size(), parallel_reads,
                             [&](size_t index) {
                                 Extent& extent = *extents_[written_[index]];
                                 return about_extent(extent, extent.commit());
                             });
}

Result<> Link::flush() {
    TRY(commit());
    const std::shared_lock shape(shape_);
    for (const size_t index : written_) {
        if (const auto& file = extents_[index]->setup().file) TRY(file->flush());
    }
    return {};
}

void Link::watch(const std::shared_ptr<std::atomic<uint64_t>>& counter) {
    const std::lock_guard lock(mutex_);
    std::erase_if(watchers_, [](const auto& watcher) { return watcher.expired(); });
    watchers_.push_back(counter);
    watched_ = true;
}

void Link::moved() {
    const std::lock_guard lock(mutex_);
    std::erase_if(watchers_, [](const auto& watcher) {
        const auto counter = watcher.lock();
        if (counter) ++*counter;
        return !counter;
    });
    watched_ = !watchers_.empty();
}

}  // namespace vmfs::vmdk
