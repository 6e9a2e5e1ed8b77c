// SPDX-License-Identifier: GPL-2.0-or-later
// The data mover (the VMFS paper, section 4.4): copies a range between any two stores. Between
// files on volumes it has the array copy where that works. Otherwise, or where that fails, it
// keeps many large requests in flight, in bounded memory.
#pragma once

#include "base/runtime.h"
#include "base/store.h"

namespace vmfs {

struct Move {
    uint64_t from = 0;
    uint64_t to = 0;
    uint64_t length = 0;
    bool is_blank = false;  // the destination reads as zeros there already
    bool skips_zeros =
        true;  // zeros that it reads become holes; it reads nothing that is offloaded
    bool may_offload = true;
    unsigned depth = 16;  // requests of 1 MiB in flight, at most 32
    // Hears how many bytes are under way or done, and cancels the move by failing.
    std::function<Result<>(uint64_t)> progress = {};
};

// Holes stay holes. Within one store, the ranges must not overlap. It does not flush.
Result<> move_data(Runtime& runtime, ByteStore& source, ByteStore& destination, const Move& move);

}  // namespace vmfs
