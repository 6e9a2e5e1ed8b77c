// SPDX-License-Identifier: GPL-2.0-or-later
// For callers that need more of a VMware volume than Datastore gives.
#pragma once

#include "access/datastore.h"
#include "esxi/volume.h"

namespace vmfs {

// Null if the datastore is one of ours. Its methods need a task.
std::shared_ptr<esxi::Volume> vmware_volume_of(Datastore& datastore);

}  // namespace vmfs
