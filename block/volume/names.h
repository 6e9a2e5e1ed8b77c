// SPDX-License-Identifier: GPL-2.0-or-later
// The name space: look-ups, and every change to directories.
#pragma once

#include "volume/directory.h"
#include "volume/file.h"
#include "volume/file_locks.h"
#include "volume/path.h"

namespace vmfs {

Result<DirectoryEntry> look_up(Mount& mount, const VolumePath& path);
Result<std::vector<DirectoryEntry>> list_directory(Mount& mount, const VolumePath& path);

// Looks a file up and locks it. `request` needs no file or path.
Result<HeldLock> lock_file(Mount& mount, const VolumePath& path, LockRequest request);

Result<> make_directory(Mount& mount, const VolumePath& path, const Ownership& owner);
Result<> edit_directory(Mount& mount, const VolumePath& path, const AttributeEdit& edit);
Result<> make_directories(Mount& mount, const VolumePath& path, const Ownership& owner);

// Whether link_file() could succeed, as things stand.
Result<> check_destination(Mount& mount, const VolumePath& path, IfExists if_exists);

// An empty file without a name, held exclusively. Unless link_file() names it, it is
// deleted when it is tidied: so nobody ever finds a half-made file.
Result<HeldLock> create_nameless(Mount& mount, const Ownership& owner);
Result<> link_file(Mount& mount, const HeldLock& held, const VolumePath& path, IfExists if_exists);

Result<> unlink_file(Mount& mount, const HeldLock& held, const VolumePath& path);

// A file that is in use is refused, by both.
Result<> remove_name(Mount& mount, const VolumePath& path);
Result<> rename_atomically(Mount& mount, const VolumePath& from, const VolumePath& to,
                           IfExists if_exists);

// Runs transactions until `body` returns true: false means that it only made preparations.
Result<> run_until_done(Mount& mount, const std::function<Result<bool>(Transaction&)>& body);

}  // namespace vmfs
