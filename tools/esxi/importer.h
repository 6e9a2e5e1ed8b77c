// SPDX-License-Identifier: GPL-2.0-or-later
// Carries out a folder's plan. It replaces no file that it did not leave unfinished
// itself, and a file gets its name only once it is whole.
#pragma once

#include "destination.h"
#include "import_log.h"
#include "survey.h"

namespace vmfs::tool {

class Importer {
public:
    Importer(Runtime& runtime, const Destination& destination, ImportMode mode, bool verify)
        : runtime_(runtime), destination_(destination), mode_(mode), verify_(verify) {}

    // Looks at all of the plan's names before it writes anything.
    Result<> carry_out(const FolderPlan& plan);

    [[nodiscard]] uint64_t copied_bytes() const { return copied_bytes_; }

private:
    Result<> check_names(const FolderPlan& plan);
    // Null if the target's folder has no log, and none is to be made.
    Result<ImportLog*> log_for(const std::string& target, bool make);
    Result<std::optional<ImportRecord>> record_of(const std::string& target);
    Result<> add_record(const std::string& target, const ImportRecord& record);
    // Fails if the name is taken by anything but an import of `origin`.
    Result<bool> is_imported(const std::string& target, const std::string& origin);

    Result<> import_file(const FileTask& task);
    Result<> copy_file(const FileTask& task, ByteStore& source);
    Result<> write_text(const FileTask& task, const std::string& text);
    Result<> verify_file(const std::string& target, ByteStore& source);
    Result<> create_delta(const DiskTask& disk);

    Runtime& runtime_;
    const Destination& destination_;
    const ImportMode mode_;
    const bool verify_;
    std::map<std::string, ImportLog> logs_;  // by folder, while one plan is carried out
    uint64_t copied_bytes_ = 0;
};

}  // namespace vmfs::tool
