// SPDX-License-Identifier: GPL-2.0-or-later
// This host's own way to the disks that logs and vaults name.
#pragma once

#include "flash/host/config.h"
#include "flash/peer_server.h"
#include "places.h"

namespace vmfs::tool::flashes {

// The folder's configuration, with the command's flags applied.
Result<flash::Config> load_config(const Arguments& arguments, const std::string& folder);

class HostDisks final : public flash::Disks {
public:
    // A daemon takes its recipes from clients, so it uses only the LUNs and files that it was
    // given. A command that a person runs also uses the addresses in the recipe.
    enum class Trust { given_only, recorded_too };

    HostDisks(Runtime& runtime, const Arguments& arguments, flash::Config config,
              std::string folder, Trust trust);

    // Fails if a flag, or a LUN's address or password, is wrong in itself.
    Result<> check();
    // If the disk's folder has been renamed, the vault's recipe has the new names.
    Result<std::optional<flash::Vault>> read_vault(const flash::Recipe& recipe) override;
    Result<> check_images(const flash::Recipe& recipe) override;
    // Only a few run at once, and the rest wait their turn.
    Result<> replay(const flash::Vault& vault) override;
    Result<> accept_loss(const flash::Vault& vault);

    // From a disk's URL or a vault file. Its LUN is then known to this object.
    Result<std::optional<flash::Vault>> read_vault_at(const std::string& place);

private:
    class ReplayJob;  // in replay_job.cpp, with replay() and accept_loss()
    // The last search for a disk that was not where its log said.
    struct Search {
        Instant again_at;
        std::optional<std::string> path;
    };
    struct Way {
        flash::LunEntry entry;
        std::shared_ptr<Datastore> datastore;
    };

    Result<LunAddress> address_of(const flash::LunEntry& entry) const;
    Result<Duration> io_timeout_of(const flash::LunEntry& entry) const;
    // Reads the LUNs' sections and passwords again, and passes any change on to their sessions.
    void refresh_luns();
    Result<> refresh(Way& way, const std::vector<flash::LunEntry>& entries) const;
    Result<std::string> learn(const flash::LunEntry& entry);
    Result<Way> way_to(const flash::Layer& layer);
    Result<> check_allowed(const std::string& path) const;
    Result<Duration> stall_limit() const;
    Result<std::optional<flash::Vault>> read_vault_of(const flash::Recipe& recipe);
    Result<std::optional<std::string>> search(const flash::Layer& old, uint64_t disk);
    Result<> replay_now(const flash::Vault& vault);

    Runtime& runtime_;
    const Arguments& arguments_;
    const flash::Config config_;
    const std::string folder_;
    const Trust trust_;
    DatastorePool pool_;

    std::mutex mutex_;  // guards the rest
    Condition replay_ended_;
    std::vector<flash::LunEntry> luns_;
    Instant next_refresh_;
    std::string refresh_problem_;
    uint64_t replays_asked_ = 0;
    uint64_t replays_ended_ = 0;
    std::map<std::string, Way> volumes_;   // by UUID
    std::map<uint64_t, Search> searches_;  // by the ID of the disk
};

}  // namespace vmfs::tool::flashes
