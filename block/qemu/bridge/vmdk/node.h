// SPDX-License-Identifier: GPL-2.0-or-later
// The state behind one vmdk-chain node, and what the bridge's files share.
#pragma once

#include <map>

#include "qemu/bridge/child_store.h"
#include "qemu/bridge/vmdk/bridge.h"
#include "vmdk/chain.h"

struct VmdkNode {
    uint64_t serial = 0;  // unlike its address, never used again
    BlockDriverState* bs = nullptr;
    std::string folder;
    std::vector<std::string> allowed;
    std::vector<std::string> descent;  // the links that led here by their hints, and this one
    std::string parent_name;
    std::vector<vmfs::vmdk::Setting> inherited;
    std::map<const vmfs::ByteStore*, BdrvChild*> children;
    std::unique_ptr<vmfs::vmdk::Link> link;
    VmdkLinkInfo info{};

    // What `ancestry` was made from.
    std::vector<uint64_t> skipped;
    BdrvChild* rest = nullptr;
    std::unique_ptr<vmfs::qemu::ChildStore> rest_store;
    std::unique_ptr<vmfs::vmdk::Ancestry> ancestry;

    std::atomic<unsigned> failures_logged{0};
};

namespace vmfs::qemu {

// 0 or a negative errno, with the message in `*error`.
int to_status(const Result<>& outcome, char** error);
// The inverse, for what the driver returns. It frees `error`.
Result<> from_status(int status, char* error);

// The descriptor in a file that is not ours. `bs` may be null.
Result<vmdk::DescriptorFile> peek_descriptor(BlockDriverState* bs, const std::string& path);

}  // namespace vmfs::qemu
