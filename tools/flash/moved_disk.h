// SPDX-License-Identifier: GPL-2.0-or-later
// Vaults on a volume. A vault goes wherever its file goes, while the names in it stay as they were.
#pragma once

#include "flash/vault.h"
#include "volume/volume.h"

namespace vmfs::tool::flashes {

// The recipe in it is made to start at `file`, with the images in that folder moved along.
Result<std::optional<flash::Vault>> read_vault_note(Volume& volume, const flash::Layer& file);

// Looks in every folder for a file with the name of `old`, and a vault with the ID `disk`.
Result<std::optional<std::string>> find_moved_disk(Volume& volume, const flash::Layer& old,
                                                   uint64_t disk);

}  // namespace vmfs::tool::flashes
