// SPDX-License-Identifier: GPL-2.0-or-later
// What stands behind one vmfs-cluster node.
#pragma once

#include "access/datastore.h"
#include "qemu/cluster/bridge.h"

struct VmfsNode {
    vmfs::LunAddress address;
    vmfs::DatastoreSettings settings;
    std::string path;

    std::shared_ptr<vmfs::Datastore> datastore;
    std::unique_ptr<vmfs::ByteStore> store;
    vmfs::File* file = nullptr;  // the store, unless the volume is VMware's

    uint32_t alignment = 1;
    std::atomic<uint64_t> last_allocated{0};
    std::atomic<int> last_logged_errno{0};
};
