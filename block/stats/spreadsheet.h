// SPDX-License-Identifier: GPL-2.0-or-later
// Delimited text, as tools write it and as spreadsheets save it again.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/bytes.h"

namespace vmfs::stats {

// Drops a byte-order mark, and turns UTF-16 and UTF-32 into UTF-8. Other bytes stay.
Result<std::string> decode_text(ConstBytes bytes);

struct SheetRow {
    size_t line = 0;
    std::vector<std::string> cells;  // trimmed, without empty ones at either end
};

// Takes one row at a time, and skips empty ones.
class SheetReader {
public:
    SheetReader(std::string_view text, char delimiter) : rest_(text), delimiter_(delimiter) {}
    std::optional<SheetRow> next();

private:
    // Returns whether the row goes on.
    bool read_cell(std::string& cell);

    std::string_view rest_;
    const char delimiter_;
    size_t line_ = 1;
};

// A cell that held a whole number: "1234", "1,234", "1.234,00", "(12)", "5.81E+11".
// No such cell has a fraction, so "1.234" can only be 1234.
std::optional<int64_t> whole_number(std::string_view cell);

// Quoted if any spreadsheet might split it.
std::string quoted_cell(std::string_view text);

}  // namespace vmfs::stats
