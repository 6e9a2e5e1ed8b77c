// SPDX-License-Identifier: GPL-2.0-or-later
#include "host_disks.h"

#include <filesystem>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "flash/host/file_vault.h"
#include "flash/host/local_folder.h"
#include "storage_daemon.h"

namespace vmfs::tool::flashes {

using namespace flash;

namespace {

// A peer that has lost the LUN should say so soon.
constexpr uint64_t daemon_io_timeout_ms = 5000;
// Others who find the lock in the hands of a member of this name wait for it.
constexpr const char* replayer_name = "flash-replay";

nlohmann::ordered_json request(std::string_view name, nlohmann::ordered_json arguments) {
    return {{"execute", name}, {"arguments", std::move(arguments)}};
}

}  // namespace

Result<Config> load_config(const Arguments& arguments, const std::string& folder) {
    Config config = TRY(Config::load(folder, arguments.text("--config")));
    for (const std::string& lun : arguments.all("--lun"))
        config.luns.insert(config.luns.begin(), {lun, ""});
    // The rest are the daemon's alone.
    if (!arguments.values.contains("--listen")) return config;
    if (arguments.has("--listen")) config.listen = arguments.text("--listen");
    if (arguments.has("--host-name")) config.host.name = arguments.text("--host-name");
    if (arguments.has("--replica-size"))
        config.replica_size = TRY(parse_size(arguments.text("--replica-size")));
    if (arguments.has("--tls-key") || arguments.has("--tls-certs"))
        config.tls = {arguments.text("--tls-key"), arguments.text("--tls-certs")};
    for (const std::string& path : arguments.all("--allow"))
        config.allowed.push_back(absolute_path(path));
    return config;
}

HostDisks::HostDisks(Runtime& runtime, const Arguments& arguments, Config config,
                     std::string folder, Trust trust)
    : runtime_(runtime),
      arguments_(arguments),
      config_(std::move(config)),
      folder_(std::move(folder)),
      trust_(trust),
      pool_(runtime) {}

Result<LunAddress> HostDisks::address_of(const LunEntry& entry) const {
    LunAddress address = TRY(Places(runtime_, arguments_).address(entry.url));
    if (!entry.password_file.empty()) {
        std::string& password = address.login.password = TRY(read_text_file(entry.password_file));
        password.erase(password.find_last_not_of('\n') + 1);
    }
    return address;
}

Result<> HostDisks::check() {
    for (const LunEntry& entry : config_.luns) TRY(address_of(entry));
    return {};
}

// Returns the volume's UUID.
Result<std::string> HostDisks::learn(const LunEntry& entry) {
    DatastoreSettings settings;
    settings.lun.io_timeout =
        1ms * TRY(arguments_.number("--io-timeout-ms", 100, UINT32_MAX,
                                    trust_ == Trust::given_only ? daemon_io_timeout_ms : 30'000));
    settings.volume.notify = [](const std::string&) {};
    const auto datastore = TRY(pool_.open(TRY(address_of(entry)), settings));
    if (datastore->own() == nullptr)
        return fail(Code::unsupported, "{} is one of VMware's volumes", entry.url);
    const std::string uuid = text_of(datastore->own()->layout().superblock.uuid);
    const std::lock_guard lock(mutex_);
    volumes_.try_emplace(uuid, Way{entry, datastore});
    return uuid;
}

Result<HostDisks::Way> HostDisks::way_to(const Layer& layer) {
    std::vector<LunEntry> untried = config_.luns;
    if (trust_ == Trust::recorded_too && !layer.lun.empty()) untried.push_back({layer.lun, ""});
    std::string problems;
    for (auto next = untried.begin();; ++next) {
        {
            const std::lock_guard lock(mutex_);
            if (volumes_.contains(layer.volume)) return volumes_[layer.volume];
            if (next == untried.end()) break;
            const auto is_it = [&](auto& known) { return known.second.entry.url == next->url; };
            if (std::ranges::any_of(volumes_, is_it)) continue;
        }
        if (const auto learnt = learn(*next); !learnt) problems += "; " + learnt.error().message;
    }
    return fail(Code::denied,
                "host {} has no LUN with the volume {} of {}; give it --lun or a [lun]{}",
                config_.host.name, layer.volume, layer.url(), problems);
}

Result<> HostDisks::check_allowed(const std::string& path) const {
    std::error_code ignored;
    const std::string real = std::filesystem::weakly_canonical(path, ignored);
    const auto holds_it = [&](const std::string& allowed) {
        const std::string root = std::filesystem::weakly_canonical(allowed, ignored);
        return !root.empty() && (real == root || real.starts_with(root == "/" ? root : root + "/"));
    };
    if (trust_ == Trust::recorded_too ||
        (path.starts_with('/') && std::ranges::any_of(config_.allowed, holds_it))) {
        return {};
    }
    return fail(Code::denied, "host {} may not use {}; give it --allow, or allow in [host]",
                config_.host.name, path);
}

Result<std::optional<Vault>> HostDisks::read_vault(const Recipe& recipe) {
    if (!recipe.vault_file.empty()) {
        TRY(check_allowed(recipe.vault_file));
        return FileVault::peek(runtime_, recipe.vault_file);
    }
    if (recipe.layers.empty() || recipe.layers.front().volume.empty())
        return fail(Code::invalid, "it does not say where its vault is");
    const Layer& top = recipe.layers.front();
    const auto notes = TRY(way_to(top)).datastore->own()->notes(TRY(VolumePath::parse(top.path)));
    if (failed_with(notes, Code::not_found)) return std::nullopt;
    if (failed_with(notes, Code::device_lost)) {
        const std::lock_guard lock(mutex_);
        volumes_.erase(top.volume);
    }
    if (!notes) return Failure(notes.error());
    const Note* note = find_note(*notes, "vault");
    if (note == nullptr) return std::nullopt;
    return TRY(about(recipe.name(), Vault::decode(note->value)));
}

Result<std::optional<Vault>> HostDisks::read_vault_at(const std::string& place) {
    if (!place.starts_with(url_prefix)) {
        std::error_code error;
        if (!std::filesystem::exists(place, error)) return fail_errno(ENOENT, place);
        return FileVault::peek(runtime_, place);
    }
    const UrlParts parts = TRY(split_url(place));
    const Layer layer{"raw", TRY(learn({parts.lun, ""})), parts.lun, parts.path};
    TRY(TRY(way_to(layer)).datastore->stat(parts.path));
    return read_vault({.layers = {layer}});
}

// Adds the requests that must come before this node's.
Result<nlohmann::ordered_json> HostDisks::file_node(const Layer& layer,
                                                    nlohmann::ordered_json& commands) {
    using Json = nlohmann::ordered_json;
    if (layer.volume.empty()) {
        TRY(check_allowed(layer.path));
        std::error_code ignored;
        const bool is_device = std::filesystem::is_block_file(layer.path, ignored);
        return Json{{"driver", is_device ? "host_device" : "file"}, {"filename", layer.path}};
    }
    LunAddress address = TRY(address_of(TRY(way_to(layer)).entry));
    if (!address.login.password.empty()) {
        address.password_secret = fmt::format("chap{}", commands.size());
        commands.push_back(request("object-add", {{"qom-type", "secret"},
                                                  {"id", address.password_secret},
                                                  {"data", address.login.password}}));
    }
    return Json{{"driver", "vmfs-cluster"},
                {"lun", address.text()},
                {"path", layer.path},
                {"member-name", replayer_name}};
}

// Opening a disk through a flash-cache node is what replays it.
Result<> HostDisks::open_in_daemon(const Vault& vault, std::string_view activation) {
    using Json = nlohmann::ordered_json;
    const Recipe& recipe = vault.recipe;
    if (!recipe.complete || recipe.layers.empty()) {
        return fail(Code::unsupported,
                    "only a QEMU that is given {} can open it; start one with flash-cache above it",
                    recipe.name());
    }
    Json commands = Json::array();
    Json disk = nullptr;
    for (size_t index = recipe.layers.size(); index-- > 0;) {
        const std::string& format = recipe.layers[index].format;
        if (format != "raw" && format != "qcow2" && format != "vmdk" && format != "vmdk-chain")
            return fail(Code::unsupported, "cannot replay through the format {}",
                        printable(format));
        const Json file = TRY(file_node(recipe.layers[index], commands));
        Json image{{"driver", format}, {"file", file}};
        if (format != "raw") image["backing"] = disk;
        if (index == 0) {
            // The option is not inherited.
            image["active"] = image["file"]["active"] = activation.empty();
            disk = image;
            break;
        }
        // A backing image that is given inline would also get the name in its child's header.
        image["read-only"] = true;
        disk = image["node-name"] = fmt::format("layer{}", index);
        commands.push_back(request("blockdev-add", image));
    }
    Json cache{
        {"driver", "flash-cache"}, {"node-name", "cache"},         {"file", disk},
        {"dir", folder_},          {"policy", "uncached"},         {"host-name", config_.host.name},
        {"replay-timeout-ms", 0},  {"active", activation.empty()}, {"discard", "unmap"}};
    if (!recipe.vault_file.empty()) TRY(check_allowed(recipe.vault_file));
    for (const auto& [key, value] :
         {std::pair("vault", recipe.vault_file), std::pair("config", arguments_.text("--config")),
          std::pair("tls-key", config_.tls.key), std::pair("tls-certs", config_.tls.certs)}) {
        if (!value.empty()) cache[key] = value;
    }
    commands.push_back(request("blockdev-add", cache));
    if (!activation.empty()) commands.push_back(request(activation, {{"node-name", "cache"}}));
    if (activation == "blockdev-set-active") commands.back()["arguments"]["active"] = true;
    return run_in_storage_daemon(runtime_, arguments_.text("--storage-daemon"), commands);
}

// A QEMU that waits has left the lock as a migration's source would. One may do so meanwhile.
Result<> HostDisks::replay(const Vault& vault) {
    if (!vault.awaited) {
        auto outcome = open_in_daemon(vault, "");
        const auto now = outcome ? std::nullopt : read_vault(vault.recipe).value_or(std::nullopt);
        if (!now || !now->awaited) return outcome;
    }
    return open_in_daemon(vault, "blockdev-set-active");
}

Result<> HostDisks::accept_loss(const Vault& vault) {
    return open_in_daemon(vault, "flash-cache-accept-loss");
}

}  // namespace vmfs::tool::flashes
