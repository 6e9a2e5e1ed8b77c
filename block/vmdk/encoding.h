// SPDX-License-Identifier: GPL-2.0-or-later
// The text encodings that descriptors are saved in.
#pragma once

#include <optional>
#include <string>

namespace vmfs::vmdk {

// Encodings go by VMware's names or iconv's. Both fail on an unknown encoding, and on
// text that it cannot hold.
std::optional<std::string> to_utf8(std::string_view text, std::string_view encoding);
std::optional<std::string> from_utf8(std::string_view text, std::string_view encoding);

// How a file wraps its text.
struct Envelope {
    std::string_view mark;  // the byte-order mark, if any
    std::string_view wide;  // "UTF-16LE" or "UTF-16BE"; empty if a code unit is a byte

    static Envelope of(std::string_view file);
    // The bytes before the first NUL character, with the mark.
    [[nodiscard]] size_t text_size(std::string_view file) const;
};

// VMware writes awkward bytes of a value as "|XX".
std::string unescape(std::string_view value);
std::string escape(std::string_view value);

// These two know ASCII letters only.
std::string lower_case(std::string_view text);
bool same_word(std::string_view a, std::string_view b);

}  // namespace vmfs::vmdk
