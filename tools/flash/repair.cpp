// SPDX-License-Identifier: GPL-2.0-or-later
// vmfsctl flash replay, accept-loss, accept-move and key.
#include <fcntl.h>
#include <unistd.h>

#include <filesystem>

#include "actions.h"
#include "base/local_file.h"
#include "base/text.h"
#include "flash/host/file_vault.h"
#include "flash/host/local_folder.h"
#include "flash/log_files.h"
#include "flash/log_scan.h"
#include "host_disks.h"
#include "output.h"

namespace vmfs::tool::flashes {
namespace {

// Returns what to tell the user.
Result<std::string> replay_log(flash::Folder& folder, HostDisks& disks, uint64_t copy) {
    using namespace flash;
    const auto file = TRY(folder.open(log_name(copy), Folder::Access::peek));
    const LogHead head = TRY(read_head(*file));
    if (!head.is_open()) return "it holds no writes";
    const Recipe& recipe = head.label.recipe;
    const auto vault = TRY(disks.read_vault(recipe.seeking(head.label.generation.disk)));
    const Standing standing = standing_of(head.label.generation, vault);
    if (!vault || standing == Standing::foreign)
        return fail(Code::invalid, "nothing was written: {}", why_foreign(recipe, vault));
    const std::string disk = vault->recipe.name();
    std::string said = fmt::format("dropped, because {} has its writes or newer ones", disk);
    if (standing == Standing::needed) {
        const auto tail = scan_log(*file, head, vault->checkpoint);
        TRY(disks.replay(*vault));
        said = tail
                   ? fmt::format("replayed {} writes ({}) to {}", tail->changes.size(),
                                 human_size(tail->bytes), disk)
                   : fmt::format("{}; another copy was replayed to {}", tail.error().message, disk);
    }
    // A flash that can only be read has still done its job.
    (void)remove_copy(folder, copy);
    return said;
}

}  // namespace

Result<> run_flash_replay(Runtime& runtime, const Arguments& arguments) {
    const std::filesystem::path given = flash::absolute_path(arguments.text("FOLDER"));
    const bool is_one = flash::copy_named(given.filename()).has_value();
    flash::LocalFolder folder(runtime, is_one ? given.parent_path() : given,
                              flash::transfer_blocking);
    const auto entries = TRY(folder.list());
    HostDisks disks(runtime, arguments, TRY(load_config(arguments, folder.path())), folder.path(),
                    HostDisks::Trust::recorded_too);
    unsigned logs = 0;
    unsigned failures = 0;
    for (const flash::Folder::Entry& entry : entries) {
        const auto copy = flash::copy_named(entry.name);
        if (!copy || (is_one && entry.name != given.filename())) continue;
        logs++;
        auto said =
            entry.in_use ? "left alone, because it is in use" : replay_log(folder, disks, *copy);
        if (failed_with(said, Code::not_found) &&
            !std::filesystem::exists(folder.path() + "/" + entry.name))
            said = "no longer needed";
        if (said) print(fmt::format("{}: {}\n", entry.name, printable(*said)));
        if (!said) print_notice(fmt::format("{}: {}", entry.name, printable(said.error().message)));
        failures += said ? 0 : 1;
    }
    if (logs == 0 && is_one) return fail_errno(ENOENT, given.string());
    if (logs == 0) print(fmt::format("{} holds no logs\n", printable(folder.path())));
    if (failures > 0) return fail(Code::io, "{} of {} logs could not be replayed", failures, logs);
    return {};
}

Result<> run_flash_accept_loss(Runtime& runtime, const Arguments& arguments) {
    // No log is read or written, so the folder does not matter.
    const std::string nowhere = "/nonexistent";
    HostDisks disks(runtime, arguments, TRY(load_config(arguments, nowhere)), nowhere,
                    HostDisks::Trust::recorded_too);
    const std::string disk = arguments.text("DISK");
    const auto vault = TRY(disks.read_vault_at(disk));
    if (!vault || !vault->dirty()) return fail(Code::invalid, "{} has all its writes", disk);
    const std::string amount = fmt::format(
        "every write after number {}: {} when the vault was last written, and at most {}",
        vault->checkpoint, human_size(vault->dirty_bytes), human_size(vault->dirty_limit));
    if (!arguments.has("--force")) {
        return fail(Code::cancelled,
                    "{} would lose {}. They are in {}{}. To give them up, add --force", disk,
                    amount, printable(vault->owner.text()),
                    vault->peers.empty() ? "" : " and on its peers");
    }
    TRY(disks.accept_loss(*vault));
    print(fmt::format("{} can be used again. It may have lost {}.\n", printable(disk), amount));
    return {};
}

Result<> run_flash_accept_move(Runtime& runtime, const Arguments& arguments) {
    const std::string path = flash::absolute_path(arguments.text("VAULT"));
    // Locking would make a file that is missing.
    if (!TRY(flash::FileVault::peek(runtime, path)))
        return fail(Code::not_found, "there is no vault at {}", path);
    const auto file = TRY(flash::FileVault::lock(runtime, path));
    flash::Vault vault = file->vault().value_or(flash::Vault());
    if (!vault.dirty()) return fail(Code::invalid, "the disk of {} has all its writes", path);
    vault.identity = flash::Identity{.is_waived = true};
    TRY(file->write(vault));
    print(
        fmt::format("The writes that wait in {} will go to the next disk that is opened with it.\n",
                    printable(path)));
    return {};
}

Result<> run_flash_key(Runtime& runtime, const Arguments& arguments) {
    const std::string path = arguments.text("FILE");
    const int fd = open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0) return fail_errno(errno, "cannot make " + path);
    std::string key;
    for (int part = 0; part < 4; part++) key += fmt::format("{:016x}", runtime.random());
    return LocalFile(runtime, path, fd).write(0, bytes_of(key + "\n"), Durability::forced);
}

}  // namespace vmfs::tool::flashes
