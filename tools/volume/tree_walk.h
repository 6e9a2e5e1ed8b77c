// SPDX-License-Identifier: GPL-2.0-or-later
// Work on a file, or on a directory with all that is in it.
#pragma once

#include "places.h"
#include "volume/mover.h"

namespace vmfs::tool {

// Deletes nothing if a file in it is in use when this starts.
Result<> remove_tree(const Place& place);

struct CopyOptions {
    std::optional<Provision> provision;  // by default, the source's
    IfExists if_exists = IfExists::fail;
    bool keep_attributes = false;  // owner, mode and time; only onto one of our volumes
    Move move = {};                // its policies
};
// Each file appears whole or not at all.
Result<> copy_tree(Runtime& runtime, const Place& source, const Place& destination,
                   const CopyOptions& options);

// From one of our volumes to another. Nothing is deleted until all has been copied, and
// nobody can write the sources in between.
Result<> move_tree(Runtime& runtime, const Place& source, const Place& destination,
                   IfExists if_exists);

}  // namespace vmfs::tool
