// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/model.h"

#include <array>

#include "base/units.h"

namespace vmfs::sim {
namespace {

// Changes are numbered. One that zeroes has this bit, and stands for version 0.
constexpr uint64_t zeroing = uint64_t{1} << 63;

uint64_t content_of(uint64_t version) {
    return (version & zeroing) != 0 ? 0 : version;
}

}  // namespace

void FileModel::fill(uint64_t cell, uint64_t version, Bytes data) {
    std::ranges::fill(data, version == 0 ? 0 : static_cast<uint8_t>(version | 1));
    if (version == 0) return;
    store_le<uint64_t>(data, 0, version);

    store_le<uint64_t>(data, 16, cell);
}

FileModel::Change FileModel::begin(uint64_t first, uint64_t end, uint64_t version) {
    for (auto cell = cells_.lower_bound(first); cell != cells_.lower_bound(end); ++cell) {
        cell->second.visible.insert(content_of(version));
        cell->second.after_crash.insert(content_of(version));
        cell->second.ever.insert(content_of(version));
        cell->second.newest = version;
    }
    return {first, end, version, era_};
}

FileModel::Change FileModel::begin_write(uint64_t first, Bytes data) {
    versions_++;
    for (uint64_t index = 0; index < data.size() / cell_size; index++) {
        cells_.try_emplace(first + index);
        fill(first + index, versions_, data.subspan(index * cell_size, cell_size));
    }
    return begin(first, first + data.size() / cell_size, versions_);
}

FileModel::Change FileModel::begin_zeroing(uint64_t first, uint64_t end) {
    return begin(first, end, ++versions_ | zeroing);
}

void FileModel::begin_inheriting(const FileModel& source, uint64_t first, uint64_t end) {
    begin_zeroing(first, end);
    for (auto from = source.cells_.lower_bound(first); from != source.cells_.lower_bound(end);
         ++from) {
        Cell& cell = cells_[from->first];
        // What the source had not flushed, the array can lose before it is copied.
        for (const Versions* versions : {&from->second.visible, &from->second.after_crash}) {
            for (Versions* ours : {&cell.visible, &cell.after_crash, &cell.ever})
                ours->insert(versions->begin(), versions->end());
        }
    }
}

void FileModel::inherit(const FileModel& source) {
    era_++;
    unflushed_.clear();
    for (auto& [index, cell] : cells_) cell = {.ever = std::move(cell.ever)};
    for (const auto& [index, from] : source.cells_) {
        Cell& cell = cells_[index];
        cell.visible = cell.after_crash = from.after_crash;
        cell.ever.insert(from.after_crash.begin(), from.after_crash.end());
    }
}

void FileModel::acknowledge(const Change& change) {
    if ((change.version & zeroing) == 0) last_write = std::max(last_write, change.version);
    if (change.era != era_) return;
    for (auto cell = cells_.lower_bound(change.first); cell != cells_.lower_bound(change.end);
         ++cell) {
        if (cell->second.newest == change.version)
            cell->second.visible = {content_of(change.version)};
    }
    unflushed_.push_back(change);
}

void FileModel::give_up(const Change& change) {
    constexpr uint64_t cells_per_grain = 8;
    const auto end = cells_.lower_bound(round_up(change.end, cells_per_grain));
    for (auto cell = cells_.lower_bound(round_down(change.first, cells_per_grain)); cell != end;
         ++cell) {
        cell->second.visible = cell->second.after_crash;
        cell->second.newest = 0;
    }
}

void FileModel::flushed(const std::vector<Change>& changes) {
    for (const Change& change : changes) {
        if (change.era != era_) continue;
        for (auto cell = cells_.lower_bound(change.first); cell != cells_.lower_bound(change.end);
             ++cell) {
            if (cell->second.newest == change.version)
                cell->second.after_crash = {content_of(change.version)};
        }
        std::erase_if(unflushed_,
                      [&](const Change& other) { return other.version == change.version; });
    }
}

void FileModel::lose_unflushed() {
    era_++;
    unflushed_.clear();
    for (auto& [index, cell] : cells_) cell.visible = cell.after_crash;
}

std::vector<FileModel::Versions> FileModel::expected(uint64_t first, uint64_t count) const {
    std::vector<Versions> all;
    for (uint64_t index = first; index < first + count; index++) {
        const auto cell = cells_.find(index);
        all.push_back(cell == cells_.end() ? Versions{0} : cell->second.visible);
    }
    return all;
}

void FileModel::check(uint64_t first, ConstBytes data, const std::vector<Versions>* before) const {
    const auto now = expected(first, data.size() / cell_size);
    for (uint64_t index = 0; index < now.size(); index++) {
        const ConstBytes found = data.subspan(index * cell_size, cell_size);
        const auto version = load_le<uint64_t>(found, 0);
        std::array<uint8_t, cell_size> genuine{};
        fill(first + index, version, genuine);
        const auto cell = cells_.find(first + index);
        const bool is_own =
            version == 0 || (cell != cells_.end() && cell->second.ever.contains(version));
        if (!same_bytes(found, genuine) || !is_own) {
            violation(fmt::format("cell {} of file {:x} shows bytes that are not its own",
                                  first + index, serial_));
        }
        if (before != nullptr && !now[index].contains(version) &&
            !(*before)[index].contains(version)) {
            violation(fmt::format("a write is lost: cell {} of file {:x} has version {}, not {}",
                                  first + index, serial_, version, *now[index].rbegin()));
        }
    }
}

std::vector<uint64_t> FileModel::written_cells() const {
    std::vector<uint64_t> indices;
    indices.reserve(cells_.size());
    for (const auto& [index, cell] : cells_) indices.push_back(index);
    return indices;
}

}  // namespace vmfs::sim
