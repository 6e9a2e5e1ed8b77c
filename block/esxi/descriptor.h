// SPDX-License-Identifier: GPL-2.0-or-later
// A file descriptor, VMware's inode: a lock, the file's metadata, and its addresses.
#pragma once

#include "esxi/layout.h"

namespace vmfs::esxi {

inline constexpr uint64_t largest_file = 64 * TiB;

struct Descriptor {
    VolumeOffset place;
    std::vector<uint8_t> bytes;
    FileStatus status;  // without a link's target, and the holders' IP addresses
    uint32_t addressing = 0;
    // Of the host that holds the lock or, if it is free, held it last.
    uint64_t lock_slot = 0;
    uint64_t lock_generation = 0;

    [[nodiscard]] bool held_for_writing() const {
        return status.lock == LockMode::exclusive || status.lock == LockMode::multi_writer;
    }
};

// `place` is where the bytes came from. The caller checks the descriptor's address.
Result<Descriptor> decode_descriptor(const Layout& layout, VolumeOffset place, ConstBytes bytes);

// How a descriptor leads to its file's bytes.
struct Addressing {
    bool resident = false;  // the table is the data itself
    unsigned depth = 0;     // pointer blocks between the table and the data
    ConstBytes table;       // inside the descriptor, and enough for the whole file
};

Result<Addressing> decode_addressing(const Layout& layout, const Descriptor& descriptor);

// Whether all but the lock and the time of access is the same.
bool same_file(const Layout& layout, const Descriptor& a, const Descriptor& b);

}  // namespace vmfs::esxi
