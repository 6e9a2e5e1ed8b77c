// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/status.h"

#include <array>

#include "base/text.h"

namespace vmfs::esxi {

std::string_view name_of(FileType type) {
    constexpr std::array names{"directory", "file", "link", "system-file", "raw-device-map"};
    return names.at(static_cast<size_t>(type));
}

std::string_view name_of(LockMode mode) {
    constexpr std::array names{"free", "exclusive", "read-only", "multi-writer"};
    return names.at(static_cast<size_t>(mode));
}

std::string_view name_of(Liveness liveness) {
    constexpr std::array names{"unknown", "alive", "dead"};
    return names.at(static_cast<size_t>(liveness));
}

std::string name_of(const Host& host) {
    std::string mac;
    for (size_t at = host.uuid.rfind('-') + 1; at < host.uuid.size(); at += 2) {
        mac += (mac.empty() ? "" : ":") + host.uuid.substr(at, 2);
    }
    return fmt::format("{} (MAC {})", host.address.empty() ? host.uuid : printable(host.address),
                       mac);
}

}  // namespace vmfs::esxi
