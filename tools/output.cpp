// SPDX-License-Identifier: GPL-2.0-or-later
#include "output.h"

#include <unistd.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "base/text.h"

namespace vmfs::tool {
namespace {

std::atomic<bool> interrupted{false};

size_t character_count(std::string_view text) {
    return std::ranges::count_if(text, [](char byte) { return (byte & 0xc0) != 0x80; });
}

}  // namespace

void print(std::string_view text) {
    std::fwrite(text.data(), 1, text.size(), stdout);
}

void print_notice(const std::string& message) {
    std::fputs(fmt::format("vmfsctl: {}\n", message).c_str(), stderr);
}

void catch_interrupts() {
    struct sigaction action {};
    action.sa_handler = [](int) { interrupted = true; };
    action.sa_flags = SA_RESTART | SA_RESETHAND;
    for (const int number : {SIGINT, SIGTERM}) sigaction(number, &action, nullptr);
}

Result<> check_interrupts() {
    if (interrupted) return fail(Code::cancelled, "interrupted");
    return {};
}

void print_json(const nlohmann::ordered_json& report) {
    print(report.dump(2, ' ', false, nlohmann::json::error_handler_t::replace) + "\n");
}

void print_table(const std::vector<std::vector<std::string>>& rows) {
    std::vector<size_t> widths;
    for (const auto& row : rows) {
        widths.resize(std::max(widths.size(), row.size()));
        for (size_t column = 0; column < row.size(); column++) {
            widths[column] = std::max(widths[column], character_count(printable(row[column])));
        }
    }
    for (const auto& row : rows) {
        std::string line;
        for (size_t column = 0; column < row.size(); column++) {
            const std::string cell = printable(row[column]);
            line += cell;
            if (column + 1 < row.size())
                line.append(widths[column] + 2 - character_count(cell), ' ');
        }
        print(line + "\n");
    }
}

ProgressLine::ProgressLine(Runtime& runtime, std::string title)
    : runtime_(runtime),
      title_(std::move(title)),
      next_draw_(isatty(STDERR_FILENO) != 0 ? runtime.now() : forever) {}

ProgressLine::~ProgressLine() {
    if (drawn_) std::fputs("\r\033[K", stderr);
}

void ProgressLine::update(uint64_t done, uint64_t total) {
    const Instant now = runtime_.now();
    if (now < next_draw_ || total == 0) return;
    next_draw_ = now + 200ms;
    drawn_ = true;
    const double percent = 100.0 * static_cast<double>(done) / static_cast<double>(total);
    std::fputs(fmt::format("\r\033[K{}: {:.0f}%", printable(title_), percent).c_str(), stderr);
}

}  // namespace vmfs::tool
