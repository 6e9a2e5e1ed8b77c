// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/encoding.h"

#include <fmt/core.h>
#include <iconv.h>

#include <algorithm>
#include <charconv>
#include <cstdint>

namespace vmfs::vmdk {
namespace {

char lower_letter(char letter) {
    return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

// VMware means the Windows code pages, which have more characters than their namesakes.
std::string iconv_name(std::string_view encoding) {
    const std::string name = lower_case(encoding);
    if (name == "shift_jis") return "CP932";
    if (name == "gb2312") return "GBK";
    if (name == "big5") return "CP950";
    if (name.starts_with("windows-")) return "CP" + name.substr(8, name.find('-', 8) - 8);
    // A slash would pass options to iconv, and no name at all means the locale's encoding.
    return name.empty() || name.find('/') != std::string::npos ? "?" : name;
}

std::optional<std::string> convert(std::string_view text, const std::string& from,
                                   const std::string& to) {
    iconv_t converter = iconv_open(to.c_str(), from.c_str());
    if (reinterpret_cast<intptr_t>(converter) == -1) return std::nullopt;
    std::string converted(4 * text.size() + 8, '\0');
    char* in = const_cast<char*>(text.data());
    char* out = converted.data();
    size_t in_left = text.size();
    size_t out_left = converted.size();
    const bool exact = (text.empty() || iconv(converter, &in, &in_left, &out, &out_left) == 0) &&
                       iconv(converter, nullptr, nullptr, &out, &out_left) == 0;
    iconv_close(converter);
    if (!exact) return std::nullopt;
    converted.resize(converted.size() - out_left);
    return converted;
}

}  // namespace

std::optional<std::string> to_utf8(std::string_view text, std::string_view encoding) {
    return convert(text, iconv_name(encoding), "UTF-8");
}

std::optional<std::string> from_utf8(std::string_view text, std::string_view encoding) {
    return convert(text, "UTF-8", iconv_name(encoding));
}

Envelope Envelope::of(std::string_view file) {
    if (file.starts_with("\xef\xbb\xbf")) return {"\xef\xbb\xbf", ""};
    if (file.starts_with("\xff\xfe")) return {"\xff\xfe", "UTF-16LE"};
    if (file.starts_with("\xfe\xff")) return {"\xfe\xff", "UTF-16BE"};
    // Without a mark, UTF-16 shows by its first two characters, which are ASCII.
    const auto ascii_at = [&](size_t low) {
        return file.size() >= 4 && file[low] != 0 && file[low + 2] != 0 && file[1 - low] == 0 &&
               file[3 - low] == 0;
    };
    if (ascii_at(0)) return {"", "UTF-16LE"};
    if (ascii_at(1)) return {"", "UTF-16BE"};
    return {};
}

size_t Envelope::text_size(std::string_view file) const {
    if (wide.empty()) return std::min(file.find('\0'), file.size());
    size_t size = 0;
    while (size + 1 < file.size() && (file[size] != 0 || file[size + 1] != 0)) size += 2;
    return size;
}

std::string unescape(std::string_view value) {
    std::string plain;
    for (size_t at = 0; at < value.size(); at++) {
        uint8_t byte = 0;
        if (value[at] == '|' && at + 2 < value.size()) {
            const char* digits = &value[at + 1];
            if (std::from_chars(digits, digits + 2, byte, 16).ptr != digits + 2) byte = 0;
        }
        plain += byte != 0 ? static_cast<char>(byte) : value[at];
        if (byte != 0) at += 2;
    }
    return plain;
}

std::string escape(std::string_view value) {
    std::string escaped;
    for (size_t at = 0; at < value.size(); at++) {
        const auto byte = static_cast<uint8_t>(value[at]);
        const std::string_view next = value.substr(at, 3);
        const bool awkward = byte < ' ' || byte == '"' || unescape(next) != next;
        escaped += awkward ? fmt::format("|{:02X}", byte) : std::string(1, value[at]);
    }
    return escaped;
}

std::string lower_case(std::string_view text) {
    std::string lower(text);
    std::transform(lower.begin(), lower.end(), lower.begin(), lower_letter);
    return lower;
}

bool same_word(std::string_view a, std::string_view b) {
    return std::equal(a.begin(), a.end(), b.begin(), b.end(),
                      [](char x, char y) { return lower_letter(x) == lower_letter(y); });
}

}  // namespace vmfs::vmdk
