// SPDX-License-Identifier: GPL-2.0-or-later
// This host's own way to the disks that logs and vaults name.
#pragma once

#include <nlohmann/json_fwd.hpp>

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

    // Fails if a LUN's address or password is wrong in itself.
    Result<> check();
    Result<std::optional<flash::Vault>> read_vault(const flash::Recipe& recipe) override;
    Result<> replay(const flash::Vault& vault) override;
    Result<> accept_loss(const flash::Vault& vault);

    // From a disk's URL or a vault file. Its LUN is then known to this object.
    Result<std::optional<flash::Vault>> read_vault_at(const std::string& place);

private:
    struct Way {
        flash::LunEntry entry;
        std::shared_ptr<Datastore> datastore;
    };

    Result<LunAddress> address_of(const flash::LunEntry& entry) const;
    Result<std::string> learn(const flash::LunEntry& entry);
    Result<Way> way_to(const flash::Layer& layer);
    Result<> check_allowed(const std::string& path) const;
    Result<nlohmann::ordered_json> file_node(const flash::Layer& layer,
                                             nlohmann::ordered_json& commands);
    Result<> open_in_daemon(const flash::Vault& vault, std::string_view activation);

    Runtime& runtime_;
    const Arguments& arguments_;
    const flash::Config config_;
    const std::string folder_;
    const Trust trust_;
    DatastorePool pool_;

    std::mutex mutex_;
    std::map<std::string, Way> volumes_;  // by UUID
};

}  // namespace vmfs::tool::flashes
