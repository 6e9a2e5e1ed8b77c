// SPDX-License-Identifier: GPL-2.0-or-later
// What each file may hold, as far as its users have been promised.
//
// Files are written in cells of 512 bytes. A cell says which file, place and write it is
// from, so a read shows at once whose bytes it got. A snapshot or a copy has its source's cells.
#pragma once

#include <map>
#include <set>

#include "base/bytes.h"
#include "sim/campaign.h"

namespace vmfs::sim {

inline constexpr uint64_t cell_size = 512;

class FileModel {
public:
    using Versions = std::set<uint64_t>;  // version 0 is zeros
    struct Change {
        uint64_t first;  // cells
        uint64_t end;
        uint64_t version;
        uint64_t era;
    };

    // Changes are numbered across all files.
    FileModel(uint64_t serial, uint64_t& changes) : serial_(serial), versions_(changes) {}

    // From now on the cells may hold what the source's can. Acknowledging is for inherit().
    void begin_inheriting(const FileModel& source, uint64_t first, uint64_t end);
    // From now on the whole file is durably as `source` is.
    void inherit(const FileModel& source);

    // From now on the cells may hold the new version. `data` is filled with it, if given.
    Change begin_write(uint64_t first, Bytes data);
    Change begin_zeroing(uint64_t first, uint64_t end);
    // From now on they must, until something is lost that had not been flushed.
    void acknowledge(const Change& change);
    // A failed write leaves its whole grains no safer than their last flush.
    void give_up(const Change& change);

    // A flush covers what was acknowledged when it began.
    [[nodiscard]] std::vector<Change> unflushed() const { return unflushed_; }
    void flushed(const std::vector<Change>& changes);
    // The writer or the array's cache is gone.
    void lose_unflushed();

    [[nodiscard]] std::vector<Versions> expected(uint64_t first, uint64_t count) const;
    // `before` is from when the read began. Without it, any version of the cell will do.
    void check(uint64_t first, ConstBytes data, const std::vector<Versions>* before) const;
    [[nodiscard]] std::vector<uint64_t> written_cells() const;

    // The openings that may use the file. One that is not here has been superseded.
    std::set<uint64_t> holders;
    bool holders_write = false;
    // What the file's stored bitmap may be tagged with, and what it had been written up to then.
    std::map<uint64_t, uint64_t> bitmap_tags;
    uint64_t last_write = 0;  // the number of the last one that was acknowledged

private:
    struct Cell {
        Versions visible{0};
        Versions after_crash{0};
        Versions ever{0};
        uint64_t newest = 0;  // the number of the last change that was begun
    };

    Change begin(uint64_t first, uint64_t end, uint64_t version);
    static void fill(uint64_t cell, uint64_t version, Bytes data);

    const uint64_t serial_;
    uint64_t& versions_;
    uint64_t era_ = 0;
    std::map<uint64_t, Cell> cells_;
    std::vector<Change> unflushed_;
};

}  // namespace vmfs::sim
