// SPDX-License-Identifier: GPL-2.0-or-later
#include "host_disks.h"

#include <filesystem>

#include "base/text.h"
#include "flash/host/file_vault.h"
#include "flash/host/local_folder.h"
#include "moved_disk.h"
#include "output.h"

namespace vmfs::tool::flashes {

using namespace flash;

namespace {

// A peer that has lost the LUN should say so soon.
constexpr uint64_t daemon_io_timeout_ms = 5000;
// A search walks all the folders of a volume.
constexpr Duration search_interval = 60s;
constexpr Duration refresh_interval = 1s;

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
      pool_(runtime),
      replay_ended_(runtime),
      luns_(config_.luns),
      next_refresh_(runtime.now() + refresh_interval) {}

Result<LunAddress> HostDisks::address_of(const LunEntry& entry) const {
    LunAddress address = TRY(Places(runtime_, arguments_).address(entry.url));
    for (const auto& [file, chap] :
         {std::pair(&entry.password_file, &address.login.chap),
          std::pair(&entry.target_password_file, &address.login.target_chap)}) {
        if (file->empty()) continue;
        chap->password = TRY(read_text_file(*file));
        chap->password.erase(chap->password.find_last_not_of('\n') + 1);
    }
    return address;
}

Result<Duration> HostDisks::io_timeout_of(const LunEntry& entry) const {
    uint64_t otherwise = trust_ == Trust::given_only ? daemon_io_timeout_ms : 30'000;
    if (entry.io_timeout_ms != 0) otherwise = entry.io_timeout_ms;
    return 1ms * TRY(arguments_.number("--io-timeout-ms", 100, UINT32_MAX, otherwise));
}

Result<> HostDisks::refresh(Way& way, const std::vector<LunEntry>& entries) const {
    const std::string name = way.datastore->address()->name();
    for (const LunEntry& entry : entries) {
        const LunAddress address = TRY(address_of(entry));
        if (address.name() != name) continue;
        TRY(way.datastore->change_address(address));
        way.datastore->set_io_timeout(TRY(io_timeout_of(entry)));
        way.entry = entry;
        return {};
    }
    // Its first portal has changed, or it has been taken out.
    way.datastore.reset();
    return {};
}

void HostDisks::refresh_luns() {
    std::unique_lock lock(mutex_);
    if (trust_ != Trust::given_only || runtime_.now() < next_refresh_) return;
    next_refresh_ = forever;
    auto ways = volumes_;
    lock.unlock();

    const auto config = load_config(arguments_, folder_);
    Result<> outcome = config.map([](const Config&) {});
    for (auto& [uuid, way] : ways) {
        if (!config) break;
        if (auto changed = refresh(way, config->luns); !changed) outcome = std::move(changed);
    }

    lock.lock();
    next_refresh_ = runtime_.now() + refresh_interval;
    if (config) luns_ = config->luns;
    // What was open is swapped out, so that it closes after the lock has been dropped.
    for (auto& [uuid, way] : ways) {
        const auto known = volumes_.find(uuid);
        if (known == volumes_.end()) continue;
        std::swap(known->second, way);
        if (!known->second.datastore) volumes_.erase(known);
    }
    const std::string problem = outcome ? "" : outcome.error().message;
    if (std::exchange(refresh_problem_, problem) != problem && !outcome)
        print_notice("the LUNs stay as they were: " + problem);
    lock.unlock();
}

Result<> HostDisks::check() {
    for (const LunEntry& entry : config_.luns) TRY(address_of(entry));
    TRY(stall_limit());
    return {};
}

Result<Duration> HostDisks::stall_limit() const {
    return 1ms * TRY(arguments_.number("--stall-ms", 1000, UINT32_MAX, 120'000));
}

// Returns the volume's UUID.
Result<std::string> HostDisks::learn(const LunEntry& entry) {
    DatastoreSettings settings;
    settings.lun.io_timeout = TRY(io_timeout_of(entry));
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
    refresh_luns();
    std::vector<LunEntry> untried = [&] {
        const std::lock_guard lock(mutex_);
        return luns_;
    }();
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

Result<std::optional<Vault>> HostDisks::read_vault_of(const Recipe& recipe) {
    if (!recipe.vault_file.empty()) {
        TRY(check_allowed(recipe.vault_file));
        return FileVault::peek(runtime_, recipe.vault_file);
    }
    if (recipe.layers.empty() || recipe.layers.front().volume.empty())
        return fail(Code::invalid, "it does not say where its vault is");
    const Layer& top = recipe.layers.front();
    auto vault = read_vault_note(*TRY(way_to(top)).datastore->own(), top);
    if (failed_with(vault, Code::device_lost)) {
        const std::lock_guard lock(mutex_);
        volumes_.erase(top.volume);
    }
    return vault;
}

Result<std::optional<std::string>> HostDisks::search(const Layer& old, uint64_t disk) {
    {
        const std::lock_guard lock(mutex_);
        std::erase_if(searches_, [&](auto& one) { return one.second.again_at <= runtime_.now(); });
        if (searches_.contains(disk)) return searches_[disk].path;
    }
    auto path = TRY(find_moved_disk(*TRY(way_to(old)).datastore->own(), old, disk));
    const std::lock_guard lock(mutex_);
    searches_[disk] = {runtime_.now() + search_interval, path};
    return path;
}

Result<std::optional<Vault>> HostDisks::read_vault(const Recipe& recipe) {
    auto vault = TRY(read_vault_of(recipe));
    if (recipe.disk == 0 || !recipe.vault_file.empty() ||
        (vault && vault->generation.disk == recipe.disk))
        return vault;
    Layer top = recipe.layers.front();
    const auto path = TRY(search(top, recipe.disk));
    if (!path) return vault;
    top.path = *path;
    return read_vault_of({.layers = {top}});
}

Result<> HostDisks::check_images(const Recipe& recipe) {
    if (!recipe.complete) return {};  // only a QEMU will replay it
    for (const Layer& layer : recipe.layers) {
        if (layer.volume.empty()) {
            TRY(check_allowed(layer.path));
        } else {
            TRY(way_to(layer));
        }
    }
    return {};
}

Result<std::optional<Vault>> HostDisks::read_vault_at(const std::string& place) {
    if (!place.starts_with(url_prefix)) {
        std::error_code error;
        if (!std::filesystem::exists(place, error)) return fail_errno(ENOENT, place);
        auto vault = TRY(FileVault::peek(runtime_, place));
        // A copy still names the file that it was copied from.
        if (vault && !std::filesystem::equivalent(place, vault->recipe.vault_file, error))
            vault->recipe.vault_file = absolute_path(place);
        return vault;
    }
    const UrlParts parts = TRY(split_url(place));
    const Layer layer{"raw", TRY(learn({parts.lun, ""})), parts.lun, parts.path};
    TRY(TRY(way_to(layer)).datastore->stat(parts.path));
    return read_vault_of({.layers = {layer}});
}

}  // namespace vmfs::tool::flashes
