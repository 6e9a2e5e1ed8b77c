// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/log_files.h"

#include <algorithm>
#include <charconv>

#include "flash/safety.h"

namespace vmfs::flash {

std::optional<uint64_t> copy_named(const std::string& name) {
    uint64_t copy = 0;
    std::from_chars(name.data(), name.data() + name.size(), copy, 16);
    return name == log_name(copy) ? std::optional(copy) : std::nullopt;
}

std::string index_name(uint64_t copy) {
    return fmt::format("{:016x}.index", copy);
}

Result<> remove_copy(Folder& folder, uint64_t copy) {
    for (const std::string& name : {index_name(copy), log_name(copy)}) {
        if (auto removed = folder.remove(name); !removed && removed.error().code != Code::not_found)
            return removed;
    }
    return {};
}

// Only the file that the caller has open is locked.
Result<> check_still_held(Folder& folder, uint64_t copy) {
    const auto file = folder.open(log_name(copy), Folder::Access::lock);
    if (failed_with(file, Code::timed_out)) return Failure(file.error());
    if (file || failed_with(file, Code::not_found) || failed_with(file, Code::not_directory)) {
        RARE("a log is found deleted");
        return fail(Code::io, "{}/{} has been deleted, moved or replaced", folder.path(),
                    log_name(copy));
    }
    return {};
}

Result<> tidy_folder(Folder& folder, const std::optional<Vault>& vault, bool keep_lent) {
    const auto entries = TRY(folder.list());
    for (const Folder::Entry& entry : entries) {
        const auto copy = copy_named(entry.name);
        if (!copy || entry.in_use) continue;
        if (keep_lent && std::ranges::count(entries, index_name(*copy), &Folder::Entry::name) > 0)
            continue;
        const auto head =
            folder.open(entry.name, Folder::Access::peek).and_then([](const auto& file) {
                return read_head(*file);
            });
        // A blank label on a long file is damage, not a creation that was cut short.
        const bool is_spent =
            head ? !head->is_open() ||
                       standing_of(head->label.generation, vault) == Standing::obsolete
                 : head.error().code == Code::not_found && entry.size <= slots_start;
        if (is_spent) TRY(remove_copy(folder, *copy));
    }
    return {};
}

}  // namespace vmfs::flash
