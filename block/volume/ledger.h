// SPDX-License-Identifier: GPL-2.0-or-later
// A member's list of the files that it may hold something of. A file is entered before
// it is locked or made, so whoever takes over finds it all without searching the volume.
// Entries that are no longer true do no harm, and are only ever overwritten.
#pragma once

#include "volume/superblock.h"

namespace vmfs {

class Ledger {
public:
    // Keeps a file in the ledger for as long as it lives.
    class Pin {
    public:
        Pin() = default;
        Pin(Ledger& ledger, size_t position);
        Pin(Pin&& other) noexcept { *this = std::move(other); }
        Pin& operator=(Pin&& other) noexcept;
        ~Pin();

    private:
        Ledger* ledger_ = nullptr;
        size_t position_ = 0;
    };

    Ledger(const Disk& disk, const Superblock& superblock, Tenure tenure);

    Result<Pin> pin(VolumeOffset descriptor);
    [[nodiscard]] bool is_pinned(VolumeOffset descriptor) const;

    static Result<std::vector<VolumeOffset>> read(const Disk& disk, const Superblock& superblock,
                                                  Tenure tenure);

private:
    struct Line {
        VolumeOffset descriptor;
        unsigned pins = 0;
    };

    const Disk disk_;
    const VolumeOffset start_;
    const size_t capacity_;
    const Tenure tenure_;
    TaskMutex writing_;
    std::vector<Line> lines_;
};

}  // namespace vmfs
