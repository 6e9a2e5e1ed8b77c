// SPDX-License-Identifier: GPL-2.0-or-later
// Which LUNs a volume is on, and whether they are the original or an array's copy of it.
#pragma once

#include "lun/finder.h"
#include "volume/layout.h"

namespace vmfs {

// By the first LUN's device ID. A file has none that lasts, so it is judged only in a span,
// where it could otherwise be mixed with the original's LUNs.
bool holds_a_copy(const Lun& head, const Superblock& superblock);
Failure refuse_copy(const Lun& head, const Superblock& superblock);

enum class Wanted {
    originals,
    copies,  // only where the user says: nothing tells one copy from another
    moved,   // either; if the first LUN has moved, only where the user says
};

// Finds and attaches the LUNs that `head` lacks, and checks that none has shrunk.
Result<> attach_parts(Lun& head, const Layout& layout, const LunFinder& find, Wanted wanted);
// Ties a LUN's paths to the UUID in its first sector, or in that sector's backup.
void expect_volume(Lun& lun, VolumeOffset area, const Uuid& uuid);

// Nothing if the LUN is not a further one of any volume.
Result<std::optional<PartLabel>> read_label(Lun& lun);
// The label and its backup.
std::vector<Record> label_records(const Disk& disk, const PartLabel& label);

// "the volume 'vms'", say, or "" if the LUN holds no volume or part of one.
Result<std::string> find_volume_on(Lun& lun);

}  // namespace vmfs
