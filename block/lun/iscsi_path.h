// SPDX-License-Identifier: GPL-2.0-or-later
// iSCSI through libiscsi, with its own reconnection and retries off.
#pragma once

#include "lun/session.h"

namespace vmfs {

inline constexpr size_t longest_chap_text = 255;

struct ChapLogin {
    std::string user;
    std::string password;

    bool operator==(const ChapLogin&) const = default;
};

// What we offer the target, in order of preference.
enum class HeaderDigest { none_crc32c, crc32c_none, none, crc32c };

struct IscsiLogin {
    std::string target;
    unsigned lun = 0;
    std::string initiator;
    ChapLogin chap;
    ChapLogin target_chap;  // what the target must prove in its turn
    HeaderDigest header_digest = HeaderDigest::none_crc32c;

    bool operator==(const IscsiLogin&) const = default;
};

struct Portal {
    std::string host;  // without brackets
    uint16_t port = 3260;
    // Empty unless the LUN has another target name or number here than at its first portal.
    std::string target = {};
    unsigned lun = 0;

    bool operator==(const Portal&) const = default;
    // host:port
    [[nodiscard]] std::string address() const;
    // With its own target and number, if it has them.
    [[nodiscard]] std::string text() const;
};

std::unique_ptr<Path> make_iscsi_path(Runtime& runtime, Portal portal, IscsiLogin login);

}  // namespace vmfs
