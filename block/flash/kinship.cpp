// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/kinship.h"

#include "base/text.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

// A note goes wherever its file goes, but a vault file can be named for any disk.
Result<> check_vault_file(const Vault& vault, const Recipe& here, const Identity& identity) {
    if (!here.has_same_top(vault.recipe)) {
        return fail(Code::invalid, "the vault {} has writes waiting for another disk, {}",
                    here.vault_file, vault.recipe.name());
    }
    const bool is_on_volume = !here.layers.empty() && !here.layers.front().volume.empty();
    const std::string recorded = vault.identity ? vault.identity->device : "";
    if (is_on_volume || recorded.empty() || recorded == identity.device) return {};
    return fail(Code::invalid,
                "the vault {0} has writes waiting for another disk ({1}), and this one is {2}; if "
                "that disk has only been moved, run 'vmfsctl flash accept-move {0}'",
                here.vault_file, recorded, identity.device.empty() ? "unknown" : identity.device);
}

// The same bytes through another format would be another disk.
Result<> check_view(const Vault& vault, const Recipe& here, const Identity& identity,
                    uint64_t size) {
    const auto family = [](const Recipe& recipe) {
        return recipe.layers.empty() ? "" : recipe.layers.front().format.substr(0, 4);
    };
    if (vault.identity && !vault.identity->is_waived && vault.identity->offset != identity.offset) {
        return fail(Code::invalid,
                    "the flash cache has writes for the disk at offset {} of this file; open it "
                    "that way",
                    vault.identity->offset);
    }
    if (size == vault.disk_size && family(here) == family(vault.recipe)) return {};
    return fail(Code::invalid,
                "the flash cache has writes for this file as a {} disk of {}; open it that way",
                vault.recipe.layers.empty() ? "different" : vault.recipe.layers.front().format,
                human_size(vault.disk_size));
}

}  // namespace

Result<Kinship> find_kinship(Home& home, const Vault& vault) {
    const Recipe here = home.recipe();
    const Identity identity = TRY(home.identify());
    if (!here.vault_file.empty()) TRY(check_vault_file(vault, here, identity));
    TRY(check_view(vault, here, identity, TRY(home.disk().size())));
    if (here.vault_store() != vault.recipe.vault_store()) {
        return here.vault_file.empty() && !breached(Breach::replay_onto_copy)
                   ? Kinship::copy
                   : Kinship::moved_or_copied;
    }
    if (!vault.identity) return here.layers.empty() ? Kinship::unknown : Kinship::same;
    return vault.identity->is_other_device(identity) ? Kinship::moved_or_copied : Kinship::same;
}

// A write that was never flushed may be on the disk and not in the log, so some may differ. So may
// any after a replay of another copy.
Result<> check_witnesses(Home& home, const Vault& vault, const LogTail& tail) {
    const std::string vault_file = home.recipe().vault_file;
    if (vault_file.empty() || tail.changes.empty() || vault.rewound ||
        (vault.identity && vault.identity->is_waived)) {
        return {};
    }
    size_t missing = 0;
    for (const Witness& witness : tail.witnesses) {
        const Buffer block(block_size);
        TRY(home.disk().read(witness.offset,
                             block.bytes(witness.offset % block_size, witness.length)));
        missing += crc32c(block.bytes()) == witness.checksum ? 0 : 1;
    }
    if (2 * missing <= tail.witnesses.size()) return {};
    return fail(
        Code::stale,
        "the disk of {0} lacks writes that it once had, so it has been set back or is "
        "another disk; keep it as it is with 'vmfsctl flash accept-loss', or replay onto it "
        "all the same after 'vmfsctl flash accept-move {0}'",
        vault_file);
}

}  // namespace vmfs::flash
