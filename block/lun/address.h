// SPDX-License-Identifier: GPL-2.0-or-later
// LUNs and URLs as users write them.
//
//   LUN   iscsi://[user@]host[:port]/iqn/n[?option=value&...], or a file's path[?option...]
//   URL   vmfs:LUN#/path/in/volume
#pragma once

#include <vector>

#include "lun/iscsi_path.h"

namespace vmfs {

struct LunAddress {
    std::string file;  // if empty, the LUN is on iSCSI
    std::vector<Portal> portals;
    IscsiLogin login;
    // The IDs of QEMU's secret objects.
    std::string password_secret;
    std::string target_password_secret;
    Duration fixed_retry_delay = 0s;
    // The user vouches for a LUN that a reservation keeps us from reading. It is not part of
    // text(), so it is never stored.
    bool break_reservation = false;

    std::vector<std::string> span;  // further LUNs that the volume spans or maps
    bool read_held = false;         // of VMware's files

    // Sets an option by its name in a LUN's text.
    Result<> set(std::string_view option, std::string_view value);

    // Another LUN of the same array, through those portals that are likely to have it.
    [[nodiscard]] LunAddress neighbour(const std::string& target, unsigned lun) const;
    // Takes the other's CHAP users and passwords.
    void take_chap_of(const LunAddress& other);

    // Which LUN it is, for messages.
    [[nodiscard]] std::string name() const;
    // Text that parses to this address again. Neither holds a password.
    [[nodiscard]] std::string text() const;
};

Result<LunAddress> parse_lun(std::string_view text);

inline constexpr std::string_view url_prefix = "vmfs:";

// The parts of a URL, unparsed. The first "#/" divides them, and nothing is escaped.
struct UrlParts {
    std::string lun;
    std::string path;
};
Result<UrlParts> split_url(std::string_view url);
std::string join_url(std::string_view lun, std::string_view path);

}  // namespace vmfs
