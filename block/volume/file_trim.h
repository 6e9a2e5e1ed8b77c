// SPDX-License-Identifier: GPL-2.0-or-later
// Takes a file's blocks away. The member holds the file exclusively. Long jobs take many
// transactions, and the file is sound after each.
#pragma once

#include "base/store.h"
#include "volume/node.h"

namespace vmfs {

Result<> shrink_file(Mount& mount, const HeldLock& held, uint64_t size);

// Makes whole grains unwritten. With Space::release, a block that is left empty is freed.
Result<> unwrite_range(Mount& mount, const HeldLock& held, uint64_t offset, uint64_t end,
                       Space space);

Result<> drop_drafts(Mount& mount, const HeldLock& held);

// Finishes whatever a file's last holder left undone: returns spares, frees blocks past
// the end, and deletes the file if it has no name.
Result<> tidy_file(Mount& mount, const HeldLock& held);

// The steps of those, which growth and the annex need too.

struct Unwriting {
    uint64_t offset;
    uint64_t end;
    Space space;
};
// The paths to the range's first and last leaf must be the file's own, unless it covers them whole.
Result<> unwrite_leaves(Mount& mount, const HeldLock& held, const Unwriting& range);
// Comes before a file is marked as needing a trim, so that the trim needs no space.
Result<> unshare_end(Mount& mount, const HeldLock& held, uint64_t size);
// Frees the blocks past `size`, and clears that mark.
Result<> trim_file(Mount& mount, const HeldLock& held, uint64_t size);

}  // namespace vmfs
