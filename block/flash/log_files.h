// SPDX-License-Identifier: GPL-2.0-or-later
// The files that a log has in its folder: their names, and when they may go.
#pragma once

#include "flash/log_format.h"
#include "flash/world.h"

namespace vmfs::flash {

// The copy's ID, if this is a log's name.
std::optional<uint64_t> copy_named(const std::string& name);
// The list of clean blocks that a migration's source leaves beside its log.
std::string index_name(uint64_t copy);
Result<> remove_copy(Folder& folder, uint64_t copy);
// For whoever has the log locked. Fails if a replay would no longer find it under its name.
Result<> check_still_held(Folder& folder, uint64_t copy);

// Deletes the logs that nobody uses and that can hold nothing of value: those of no open
// generation, and those that `vault` makes obsolete. The folder's turn must be held.
Result<> tidy_folder(Folder& folder, const std::optional<Vault>& vault, bool keep_lent);

}  // namespace vmfs::flash
