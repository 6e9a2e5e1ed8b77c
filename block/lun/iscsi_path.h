// SPDX-License-Identifier: GPL-2.0-or-later
// iSCSI through libiscsi, with its own reconnection and retries off.
#pragma once

#include "lun/session.h"

namespace vmfs {

struct IscsiLogin {
    std::string target;
    unsigned lun = 0;
    std::string initiator;
    std::string user;
    std::string password;
};

struct Portal {
    std::string host;  // without brackets
    uint16_t port = 3260;

    [[nodiscard]] std::string text() const;
};

std::unique_ptr<Path> make_iscsi_path(Runtime& runtime, Portal portal, IscsiLogin login);

}  // namespace vmfs
