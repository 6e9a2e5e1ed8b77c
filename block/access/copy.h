// SPDX-License-Identifier: GPL-2.0-or-later
// Copies one store into another, with many requests in flight and bounded memory.
#pragma once

#include "base/runtime.h"
#include "base/store.h"

namespace vmfs {

// The destination must already read as zeros: holes and runs of zeros are not written.
// `progress` hears how far the copy has come, and stops it by failing.
Result<> copy_sparsely(Runtime& runtime, ByteStore& source, ByteStore& destination, uint64_t size,
                       const std::function<Result<>(uint64_t)>& progress);

}  // namespace vmfs
