// SPDX-License-Identifier: GPL-2.0-or-later
// A host's configuration file, which QEMU and the daemon share.
#pragma once

#include "flash/settings.h"

namespace vmfs::flash {

// Either a shared key, or a folder of certificates.
struct TlsFiles {
    std::string key;
    std::string certs;
};

// How the daemon reaches a volume.
struct LunEntry {
    std::string url;
    std::string password_file;
    std::string target_password_file = {};
    uint64_t io_timeout_ms = 0;  // 0 for the default
};

struct Config {
    HostSettings host;
    TlsFiles tls;
    // The rest are the daemon's.
    std::string listen;
    uint64_t replica_size = 0;
    std::vector<LunEntry> luns;
    std::vector<std::string> allowed;  // files and folders

    // From `path`, or if that is empty from the folder's flash.conf, which may be missing.
    static Result<Config> load(const std::string& folder, const std::string& path);
    // Relative paths start at `base`.
    static Result<Config> parse(std::string_view bytes, const std::string& base);
};

// Small, and in UTF-8 with plain line ends however it was saved.
Result<std::string> read_text_file(const std::string& path);

}  // namespace vmfs::flash
