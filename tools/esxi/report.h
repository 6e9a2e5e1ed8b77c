// SPDX-License-Identifier: GPL-2.0-or-later
// What an import tells its user. As text, standard output holds only comments and QEMU's
// arguments, so that a script can take it whole.
#pragma once

#include "destination.h"
#include "survey.h"

namespace vmfs::tool {

class ImportReport {
public:
    ImportReport(const Destination& destination, ImportMode mode, bool json)
        : destination_(destination), mode_(mode), json_(json) {}

    void add_folder(FolderPlan plan);
    void add_problem(const Error& error) { problems_.push_back(error); }
    // Fails if there was a problem.
    Result<> finish(uint64_t copied_bytes);

    [[nodiscard]] bool is_empty() const { return vms_.empty() && problems_.empty(); }

private:
    [[nodiscard]] std::vector<std::string> blockdevs_of(const DiskTask& disk) const;
    void print_vm(const VmTask& vm) const;
    void print_as_json(uint64_t copied_bytes) const;

    const Destination& destination_;
    const ImportMode mode_;
    const bool json_;
    std::vector<VmTask> vms_;
    std::vector<std::string> notes_;
    std::vector<Error> problems_;
};

}  // namespace vmfs::tool
