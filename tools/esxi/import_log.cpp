// SPDX-License-Identifier: GPL-2.0-or-later
#include "import_log.h"

#include "base/text.h"
#include "base/units.h"
#include "vmdk/encoding.h"

namespace vmfs::tool {
namespace {

constexpr std::string_view import_log_heading = "vmfsctl-import 1\n";
// Two weeks of copying without a break.
constexpr uint64_t largest_import_log = 64 * MiB;

}  // namespace

Result<ImportLog> ImportLog::read(std::shared_ptr<ByteStore> file) {
    const uint64_t size = TRY(file->size());
    if (size > largest_import_log) {
        return fail(Code::too_large, "it is over {}", human_size(largest_import_log));
    }
    const Buffer bytes(size);
    TRY(file->read(0, bytes));
    std::string_view text = text_of(bytes.bytes());
    text = text.substr(0, text.find('\0'));
    text = text.substr(0, text.rfind('\n') + 1);

    ImportLog log;
    log.file_ = std::move(file);
    log.end_ = text.size();
    if (text.empty()) return log;
    if (!text.starts_with(import_log_heading)) {
        return fail(Code::unsupported, "it begins with '{}', which this vmfsctl does not know",
                    printable(text.substr(0, std::min<size_t>(text.find('\n'), 40))));
    }
    text.remove_prefix(import_log_heading.size());
    for (size_t number = 2; !text.empty(); ++number) {
        const std::string_view line = text.substr(0, text.find('\n'));
        if (!log.take_line(line)) return fail(Code::corrupt, "line {} is damaged", number);
        text.remove_prefix(line.size() + 1);
    }
    return log;
}

bool ImportLog::take_line(std::string_view line) {
    const size_t first = line.find(' ');
    const size_t second = line.find(' ', first + 1);
    if (second == std::string_view::npos) return false;
    const auto bytes = parse_decimal(line.substr(0, first));
    records_[std::string(line.substr(second + 1))] = {
        std::string(line.substr(first + 1, second - first - 1)), bytes};
    return bytes || line.starts_with("all ");
}

std::optional<ImportRecord> ImportLog::find(std::string_view name) const {
    const auto found = records_.find(vmdk::escape(name));
    return found == records_.end() ? std::nullopt : std::optional(found->second);
}

Result<> ImportLog::add(std::string_view name, const ImportRecord& record) {
    const std::string line = fmt::format("{}{} {} {}\n", end_ == 0 ? import_log_heading : "",
                                         record.bytes ? std::to_string(*record.bytes) : "all",
                                         record.origin, vmdk::escape(name));
    if (TRY(file_->size()) != end_) TRY(file_->resize(end_));
    TRY(file_->write(end_, bytes_of(line), Durability::cached));
    TRY(file_->flush());
    end_ += line.size();
    records_[vmdk::escape(name)] = record;
    return {};
}

}  // namespace vmfs::tool
