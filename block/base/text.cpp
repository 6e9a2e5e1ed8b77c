// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/text.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>

namespace vmfs {
namespace {

std::optional<uint64_t> parse_in_base(std::string_view text, int base) {
    uint64_t value = 0;
    const char* end = text.data() + text.size();
    const auto parsed = std::from_chars(text.data(), end, value, base);
    if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
    return value;
}

// The length of the UTF-8 character that `text` starts with, or 0 if it is malformed.
size_t character_length(std::string_view text) {
    const auto lead = static_cast<uint8_t>(text[0]);
    if (lead < 0x80) return 1;
    const size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
    if (lead < 0xc2 || lead > 0xf4 || text.size() < length) return 0;
    uint32_t point = lead & (0x7fU >> length);
    for (const char next : text.substr(1, length - 1)) {
        if ((next & 0xc0) != 0x80) return 0;
        point = point << 6 | (next & 0x3fU);
    }
    constexpr std::array<uint32_t, 5> smallest{0, 0, 0x80, 0x800, 0x10000};
    const bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point < smallest[length] || point > 0x10ffff || surrogate ? 0 : length;
}

}  // namespace

std::optional<uint64_t> parse_decimal(std::string_view text) {
    return parse_in_base(text, 10);
}

Result<uint64_t> parse_size(std::string_view text) {
    const auto malformed =
        fail(Code::invalid, "'{}' is not a size; give bytes, or a number with k, M, G, T, P or E",
             printable(text));
    std::string_view number = text.substr(std::min(text.find_first_not_of(" \t"), text.size()));
    if (number.starts_with('+')) number.remove_prefix(1);
    if (number.empty()) return malformed;

    unsigned __int128 bytes = 0;
    if (number.starts_with("0x") || number.starts_with("0X")) {
        const auto value = parse_in_base(number.substr(2), 16);
        if (!value) return malformed;
        bytes = *value;
    } else {
        const size_t suffix =
            std::string_view("BKMGTPE").find(static_cast<char>(std::toupper(number.back())));
        if (suffix != std::string_view::npos) number.remove_suffix(1);
        const uint64_t unit = suffix == std::string_view::npos ? 1 : uint64_t{1} << (10 * suffix);

        const size_t dot = std::min(number.find('.'), number.size());
        const std::string_view fraction = number.substr(std::min(dot + 1, number.size()));
        const auto whole = dot == 0 && !fraction.empty() ? 0 : parse_decimal(number.substr(0, dot));
        if (!whole || fraction.find_first_not_of("0123456789") != std::string_view::npos) {
            return malformed;
        }
        unsigned __int128 parts = 0;
        unsigned __int128 scale = 1;
        for (const char digit : fraction.substr(0, 19)) {
            parts = parts * 10 + (digit - '0');
            scale *= 10;
        }
        if (unit == 1 && parts != 0) return malformed;
        bytes = static_cast<unsigned __int128>(*whole) * unit + (parts * unit + scale / 2) / scale;
    }
    if (bytes > INT64_MAX) return fail(Code::too_large, "the size {} is 8 EiB or more", text);
    return static_cast<uint64_t>(bytes);
}

std::string human_size(uint64_t bytes) {
    if (bytes < 1024) return fmt::format("{} B", bytes);
    auto value = static_cast<double>(bytes) / 1024;
    const char* prefix = "KMGTPE";
    for (; value >= 1024; prefix++) value /= 1024;
    return fmt::format("{:.4g} {}iB", value, *prefix);
}

std::string human_duration(Duration length) {
    if (length < 1s) return fmt::format("{} ms", length / 1ms);
    const auto tenths = (length + 50ms) / 100ms;
    if (tenths % 10 == 0 || length >= 10s) return fmt::format("{} s", (tenths + 5) / 10);
    return fmt::format("{}.{} s", tenths / 10, tenths % 10);
}

bool is_utf8(std::string_view text) {
    while (!text.empty()) {
        const size_t length = character_length(text);
        if (length == 0) return false;
        text.remove_prefix(length);
    }
    return true;
}

std::string printable(std::string_view text) {
    if (std::ranges::all_of(text, [](char byte) { return byte >= ' ' && byte <= '~'; }))
        return std::string(text);
    std::string shown;
    while (!text.empty()) {
        const size_t length = character_length(text);
        const auto lead = static_cast<uint8_t>(text[0]);
        const bool high_control =
            length == 2 && lead == 0xc2 && static_cast<uint8_t>(text[1]) < 0xa0;
        if (length == 0 || lead < 0x20 || lead == 0x7f || high_control) {
            shown += fmt::format("\\x{:02x}", lead);
            text.remove_prefix(1);
        } else {
            shown += text.substr(0, length);
            text.remove_prefix(length);
        }
    }
    return shown;
}

}  // namespace vmfs
