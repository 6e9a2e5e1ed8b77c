// SPDX-License-Identifier: GPL-2.0-or-later
// Text on its way to the user: reports, tables and progress.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>
#include <vector>

#include "base/error.h"
#include "base/runtime.h"

namespace vmfs::tool {

// A failed write is noticed at exit, so this never throws.
void print(std::string_view text);

// On standard error, from any thread.
void print_notice(const std::string& message);

// After this, the first SIGINT or SIGTERM only makes check_interrupts() fail, so that
// the command can leave the volume in good order.
void catch_interrupts();
Result<> check_interrupts();

void print_json(const nlohmann::ordered_json& report);

// Lines the columns up, and makes each cell printable.
void print_table(const std::vector<std::vector<std::string>>& rows);

// A line on standard error that follows long work, if that is a terminal.
class ProgressLine {
public:
    ProgressLine(Runtime& runtime, std::string title);
    ProgressLine(const ProgressLine&) = delete;
    ProgressLine& operator=(const ProgressLine&) = delete;
    ~ProgressLine();

    void update(uint64_t done, uint64_t total);

private:
    Runtime& runtime_;
    const std::string title_;
    Instant next_draw_;
    bool drawn_ = false;
};

}  // namespace vmfs::tool
