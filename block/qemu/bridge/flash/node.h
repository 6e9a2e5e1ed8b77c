// SPDX-License-Identifier: GPL-2.0-or-later
// What stands behind one flash-cache node.
#pragma once

#include "flash/cache.h"
#include "flash/host/tls.h"
#include "flash/timed_folder.h"
#include "qemu/bridge/flash/home.h"

struct FlashNode {
    vmfs::qemu::NodeHome home;
    vmfs::flash::TimedFolder folder;
    vmfs::flash::TlsNetwork network;
    std::optional<vmfs::flash::Cache> cache = {};

    std::atomic<int> last_logged_errno{0};
};
