// SPDX-License-Identifier: GPL-2.0-or-later
// What has been imported into one folder, so that an import can go on after a crash,
// and never takes somebody else's file for its own.
//
// The file's first line is "vmfsctl-import 1". Each further line is "BYTES ORIGIN NAME",
// and the last line for a name counts. A crash can leave only the last line torn.
#pragma once

#include <map>
#include <memory>
#include <optional>

#include "base/store.h"

namespace vmfs::tool {

inline constexpr std::string_view import_log_name = ".vmfsctl-import";

struct ImportRecord {
    std::string origin;             // one word, which changes whenever the source does
    std::optional<uint64_t> bytes;  // how many are durable; nothing ("all") once it is whole
};

class ImportLog {
public:
    // The file may be empty.
    static Result<ImportLog> read(std::shared_ptr<ByteStore> file);

    [[nodiscard]] std::optional<ImportRecord> find(std::string_view name) const;
    // Durable on return.
    Result<> add(std::string_view name, const ImportRecord& record);

private:
    bool take_line(std::string_view line);

    std::shared_ptr<ByteStore> file_;
    uint64_t end_ = 0;
    std::map<std::string, ImportRecord> records_;  // by escaped name
};

}  // namespace vmfs::tool
