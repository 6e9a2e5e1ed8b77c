// SPDX-License-Identifier: GPL-2.0-or-later
#include "blockdev.h"

#include <algorithm>

#include "base/text.h"
#include "lun/address.h"

namespace vmfs::tool {
namespace {

std::string with_each_replaced(std::string_view text, char letter, std::string_view replacement) {
    std::string replaced;
    for (const char each : text) {
        replaced += each == letter ? replacement : std::string_view(&each, 1);
    }
    return replaced;
}

std::string qemu_option(std::string_view key, std::string_view value) {
    return fmt::format(",{}={}", key, with_each_replaced(value, ',', ",,"));
}

}  // namespace

std::string node_name_for(std::string_view slot) {
    return with_each_replaced(slot, ':', "-");
}

std::vector<std::string> blockdev_values(const std::string& node, const std::string& descriptor,
                                         const std::string& allowed) {
    const std::string below = node + "-file";
    const auto url = split_url(descriptor);
    const std::string place = url ? qemu_option("lun", url->lun) + qemu_option("path", url->path)
                                  : qemu_option("filename", descriptor);
    return {fmt::format("driver={},node-name={}{}", url ? "vmfs-cluster" : "file", below, place),
            fmt::format("driver=vmdk-chain,node-name={},file={}{}", node, below,
                        allowed.empty() ? "" : qemu_option("allow.0", allowed))};
}

std::string shell_word(std::string_view text) {
    const auto harmless = [](char letter) {
        return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
               std::string_view("_-+=,./:@%").find(letter) != std::string_view::npos;
    };
    if (!text.empty() && std::all_of(text.begin(), text.end(), harmless)) return std::string(text);
    if (printable(text) == text) return "'" + with_each_replaced(text, '\'', "'\\''") + "'";
    std::string word = "$'";
    for (const char letter : text) {
        word += harmless(letter) ? std::string(1, letter)
                                 : fmt::format("\\x{:02x}", static_cast<uint8_t>(letter));
    }
    return word + "'";
}

}  // namespace vmfs::tool
