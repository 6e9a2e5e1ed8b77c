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

    // An inactive node that has outlived its member's slot gets a successor. Reads that are
    // under way still use this one.
    std::unique_ptr<VmfsNode> owned_successor;
    std::atomic<VmfsNode*> successor{nullptr};
    VmfsNode& current() { return successor == nullptr ? *this : successor.load()->current(); }

    uint32_t alignment = 1;
    std::atomic<uint64_t> last_allocated{0};
    std::atomic<int> last_logged_errno{0};
};

// Keeps a node's volume open, whatever becomes of the node.
struct VmfsVolume {
    std::shared_ptr<vmfs::Datastore> datastore;
    std::string path;  // the node's
};

namespace vmfs::qemu {

int to_c(const Result<>& result, char** error);
// A request has only an errno to fail with, so the reason is logged when it changes.
int request_failed(VmfsNode& node, const Error& error);
int request_outcome(VmfsNode* node, const Result<>& result);
IoVector vector_of(VmfsHostVector data);
// Returns at once unless the node's takeover was deferred.
Result<> await_lock(VmfsNode* node);
// Fails within a few seconds unless the LUN answers.
Result<> check_reachable(Datastore& datastore);
// Refuses a file of VMware's, or of a copy.
Result<File*> writable_file(VmfsNode* node);

}  // namespace vmfs::qemu
