// SPDX-License-Identifier: GPL-2.0-or-later
// What an import adds to the data mover: a copy that can be resumed, and a comparison.
#pragma once

#include "base/runtime.h"
#include "base/store.h"

namespace vmfs::tool {

struct TransferWatch {
    std::function<void(uint64_t offset)> progress;
    // Called every few seconds of a copy, when all before `offset` is durable.
    std::function<Result<>(uint64_t offset)> checkpoint;
};

// Copies from `start` on, and flushes. Where `source` has zeros, `target` must have them
// already, and keeps its holes. Returns how many bytes were not in holes.
Result<uint64_t> copy_rest(Runtime& runtime, ByteStore& source, ByteStore& target, uint64_t start,
                           const TransferWatch& watch);

// Fails with Code::corrupt, and an offset, if they differ.
Result<> compare_files(Runtime& runtime, ByteStore& source, ByteStore& target,
                       const TransferWatch& watch);

}  // namespace vmfs::tool
