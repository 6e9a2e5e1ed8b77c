// SPDX-License-Identifier: GPL-2.0-or-later
// Numbers and names as people type and read them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "base/error.h"
#include "base/runtime.h"

namespace vmfs {

// As qemu-img reads a size: "4096", "0x1000", "64k", "1.5G". Suffixes are powers of 1024.
Result<uint64_t> parse_size(std::string_view text);

// Decimal digits and nothing else.
std::optional<uint64_t> parse_decimal(std::string_view text);

// "512 B", "1.5 GiB".
std::string human_size(uint64_t bytes);
// "250 ms", "3 s", "2.5 s".
std::string human_duration(Duration length);

bool is_utf8(std::string_view text);

// Safe for a terminal or JSON: control characters and bad UTF-8 become \xNN.
std::string printable(std::string_view text);

}  // namespace vmfs
