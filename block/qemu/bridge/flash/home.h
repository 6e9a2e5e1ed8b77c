// SPDX-License-Identifier: GPL-2.0-or-later
// The nodes below a flash-cache node, with their vault and their leases.
#pragma once

#include "flash/host/file_vault.h"
#include "flash/world.h"
#include "qemu/bridge/child_store.h"
#include "qemu/bridge/flash/bridge.h"

namespace vmfs {
class Datastore;
}

namespace vmfs::qemu {

class NodeHome final : public flash::Home {
public:
    // Without a `vault_file`, the vault is on the volume, if the disk is.
    NodeHome(BlockDriverState* bs, std::string vault_file);

    void set_ground(const FlashGround& ground);
    bool has_vault();
    // A volume's lock is its own node's business.
    Result<> lock_vault_file();
    void unlock_vault_file() { file_vault_ = nullptr; }

    ByteStore& disk() override { return disk_; }
    Result<std::optional<flash::Vault>> read_vault() override;
    Result<> write_vault(const flash::Vault& vault) override;
    Result<flash::Identity> identify() override;
    flash::Recipe recipe() override;
    Result<> check_lease() override;
    uint64_t lock_stamp() override;
    bool follows(uint64_t stamp) override;
    void begin_work() override { flash_host_count_work(bs_, true); }
    void end_work() override { flash_host_count_work(bs_, false); }
    void visit(const Job& job) override;

private:
    Result<> store_vault(const flash::Vault& vault);

    BlockDriverState* const bs_;
    const std::string vault_file_;
    ChildStore disk_;
    std::unique_ptr<flash::FileVault> file_vault_;

    std::mutex mutex_;  // guards the rest
    flash::Recipe recipe_;
    uint64_t offset_ = 0;
    std::vector<std::shared_ptr<Datastore>> volumes_;
    uint64_t lock_generations_ = 0;  // their sum, over the files that are written
    uint64_t written_files_ = 0;
};

}  // namespace vmfs::qemu
