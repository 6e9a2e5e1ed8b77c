// SPDX-License-Identifier: GPL-2.0-or-later
// Whether the disk below a cache is the one that a dirty vault's logs belong to.
#pragma once

#include "flash/log_scan.h"
#include "flash/world.h"

namespace vmfs::flash {

enum class Kinship {
    same,
    unknown,          // the vault does not say which disk it is for
    moved_or_copied,  // if it is a copy, the original still needs the logs
    copy,             // on a volume of its own, so the logs are the original's alone
};

// Fails for a disk that the logs must not be written to, and that is no copy either.
Result<Kinship> find_kinship(Home& home, const Vault& vault);
// A vault file is not set back with its disk, so there the disk's contents must show that the log
// continues them.
Result<> check_witnesses(Home& home, const Vault& vault, const LogTail& tail);

}  // namespace vmfs::flash
