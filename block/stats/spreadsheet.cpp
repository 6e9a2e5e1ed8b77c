// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/spreadsheet.h"

#include <iconv.h>

#include <algorithm>
#include <charconv>
#include <cmath>

#include "base/text.h"

namespace vmfs::stats {
namespace {

using namespace std::string_view_literals;

constexpr std::array blanks{" "sv,      "\t"sv,     "\u00a0"sv, "\u202f"sv,
                            "\ufeff"sv, "\u200b"sv, "\x1a"sv};

std::string_view trimmed(std::string_view text) {
    for (size_t before = 0; before != text.size();) {
        before = text.size();
        for (const std::string_view blank : blanks) {
            if (text.starts_with(blank)) text.remove_prefix(blank.size());
            if (text.ends_with(blank)) text.remove_suffix(blank.size());
        }
    }
    return text;
}

// Without a mark, the zeros in the first character, which is ASCII, tell.
const char* wide_encoding_of(std::string_view text) {
    if (text.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
    if (text.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
    if (text.starts_with("\xff\xfe")) return "UTF-16LE";
    if (text.starts_with("\xfe\xff")) return "UTF-16BE";
    if (text.size() < 2 || (text[0] == 0) == (text[1] == 0)) return nullptr;
    return text[0] == 0 ? "UTF-16BE" : "UTF-16LE";
}

Result<std::string> to_utf8(std::string wide, const char* encoding) {
    iconv_t converter = iconv_open("UTF-8", encoding);
    if (reinterpret_cast<intptr_t>(converter) == -1) return fail_errno(errno, encoding);
    std::string text(2 * wide.size(), '\0');
    char* from = wide.data();
    char* to = text.data();
    size_t from_left = wide.size();
    size_t to_left = text.size();
    iconv(converter, &from, &from_left, &to, &to_left);
    iconv_close(converter);
    if (from_left != 0) {
        return fail(Code::corrupt, "it begins as {} text, but byte {} is not", encoding,
                    wide.size() - from_left);
    }
    text.resize(text.size() - to_left);
    return text;
}

std::optional<uint64_t> scientific_number(std::string text) {
    std::ranges::replace(text, ',', '.');
    double value = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
    if (error != std::errc() || end != text.data() + text.size()) return std::nullopt;
    if (!(value >= 0 && value < 0x1p63) || value != std::floor(value)) return std::nullopt;
    return static_cast<uint64_t>(value);
}

std::optional<uint64_t> grouped_number(std::string_view text) {
    static constexpr std::array separators{","sv,      "."sv,      "'"sv,      " "sv,
                                           "\u00a0"sv, "\u202f"sv, "\u2019"sv, "\xa0"sv};
    for (const std::string_view zeros : {".0"sv, ",0"sv, ".00"sv, ",00"sv}) {
        if (!text.ends_with(zeros)) continue;
        text.remove_suffix(zeros.size());
        break;
    }
    std::string digits;
    while (true) {
        const size_t run = std::min(text.find_first_not_of("0123456789"), text.size());
        // India groups by two, before the last three.
        if (!digits.empty() && run != 3 && (run != 2 || run == text.size())) return std::nullopt;
        digits += text.substr(0, run);
        text.remove_prefix(run);
        if (text.empty()) return parse_decimal(digits);
        const auto* separator =
            std::ranges::find_if(separators, [&](auto one) { return text.starts_with(one); });
        if (run == 0 || run > 3 || digits[0] == '0' || separator == separators.end())
            return std::nullopt;
        text.remove_prefix(separator->size());
    }
}

}  // namespace

Result<std::string> decode_text(ConstBytes bytes) {
    std::string text(text_of(bytes));
    if (const char* encoding = wide_encoding_of(text)) text = TRY(to_utf8(text, encoding));
    if (text.starts_with("\ufeff")) text.erase(0, 3);
    return text;
}

bool SheetReader::read_cell(std::string& cell) {
    bool quoted = false;
    bool begun = false;
    while (!rest_.empty()) {
        const char byte = rest_.front();
        rest_.remove_prefix(byte == '\r' && rest_.starts_with("\r\n") ? 2 : 1);
        const bool line_end = byte == '\n' || byte == '\r';
        if (line_end) line_++;
        if (!quoted && (line_end || byte == delimiter_)) return !line_end;
        if (byte != '"' || (begun && !quoted)) {
            cell += byte;
        } else if (quoted && rest_.starts_with('"')) {
            cell += byte;
            rest_.remove_prefix(1);
        } else {
            quoted = !quoted;
        }
        begun = begun || byte != ' ';
    }
    return false;
}

std::optional<SheetRow> SheetReader::next() {
    constexpr size_t most_cells = 64;
    while (!rest_.empty()) {
        SheetRow row{line_, {}};
        for (bool more = true; more;) {
            std::string raw;
            more = read_cell(raw);
            const std::string_view cell = trimmed(raw);
            if ((!cell.empty() || !row.cells.empty()) && row.cells.size() < most_cells) {
                row.cells.emplace_back(cell);
            }
        }
        while (!row.cells.empty() && row.cells.back().empty()) row.cells.pop_back();
        if (!row.cells.empty()) return row;
    }
    return std::nullopt;
}

std::optional<int64_t> whole_number(std::string_view cell) {
    // Two ways to tell a spreadsheet that a number is text.
    if (cell.size() > 3 && cell.starts_with("=\"") && cell.ends_with('"'))
        cell = cell.substr(2, cell.size() - 3);
    if (cell.starts_with('\'')) cell.remove_prefix(1);

    bool negative = true;
    if (cell.starts_with('(') && cell.ends_with(')')) {
        cell = cell.substr(1, cell.size() - 2);
    } else if (cell.starts_with("\u2212")) {
        cell.remove_prefix(3);
    } else {
        negative = cell.starts_with('-');
        if (negative || cell.starts_with('+')) cell.remove_prefix(1);
    }
    const auto magnitude = cell.find_first_of("eE") != std::string_view::npos
                               ? scientific_number(std::string(cell))
                               : grouped_number(cell);
    if (!magnitude || *magnitude > INT64_MAX) return std::nullopt;
    return negative ? -static_cast<int64_t>(*magnitude) : static_cast<int64_t>(*magnitude);
}

std::string quoted_cell(std::string_view text) {
    if (text.find_first_of(",;\"") == std::string_view::npos) return std::string(text);
    std::string cell = "\"";
    for (const char byte : text) cell.append(byte == '"' ? 2 : 1, byte);
    return cell + "\"";
}

}  // namespace vmfs::stats
