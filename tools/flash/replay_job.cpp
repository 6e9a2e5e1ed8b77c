// SPDX-License-Identifier: GPL-2.0-or-later
// Opening a disk through a flash-cache node is what replays it. This builds that graph from the
// vault's recipe, in a storage daemon.
#include <filesystem>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "host_disks.h"
#include "output.h"
#include "storage_daemon.h"

namespace vmfs::tool::flashes {
namespace {

// Others who find the lock in the hands of a member of this name wait for it.
constexpr const char* replayer_name = "flash-replay";
// Each takes a process, and a worker thread that the daemon's clients need too.
constexpr unsigned most_replays = 8;

bool is_known_format(std::string_view name) {
    return name == "raw" || name == "qcow2" || name == "vmdk" || name == "vmdk-chain";
}

}  // namespace

class HostDisks::ReplayJob {
public:
    enum class Aim { replay, replay_after_hand_over, accept_loss };

    ReplayJob(HostDisks& disks, const flash::Recipe& recipe) : disks_(disks), recipe_(recipe) {}

    Result<> run(Aim aim) {
        if (!recipe_.complete || recipe_.layers.empty()) {
            return fail(
                Code::unsupported,
                "only a QEMU that is given {} can open it; start one with flash-cache above it",
                recipe_.name());
        }
        if (!recipe_.vault_file.empty()) TRY(disks_.check_allowed(recipe_.vault_file));
        for (size_t index = 0; index < recipe_.layers.size(); index++) TRY(add_image(index));
        // Before it can begin, it may have to wait for a dead holder's lock.
        return run_in_storage_daemon(disks_.runtime_, disks_.arguments_.text("--storage-daemon"),
                                     TRY(disks_.stall_limit()) + 2 * takeover_,
                                     [&](const Monitor& monitor) { return script(monitor, aim); });
    }

private:
    using Json = nlohmann::ordered_json;

    static std::string node_name(size_t layer) { return fmt::format("layer{}", layer); }

    Result<Json> file_node(const flash::Layer& layer) {
        if (layer.volume.empty()) {
            TRY(disks_.check_allowed(layer.path));
            std::error_code ignored;
            const bool is_device = std::filesystem::is_block_file(layer.path, ignored);
            return Json{{"driver", is_device ? "host_device" : "file"}, {"filename", layer.path}};
        }
        const Way way = TRY(disks_.way_to(layer));
        if (failed_with(way.datastore->stat(layer.path), Code::not_found)) {
            return fail(Code::not_found,
                        "the image {} is gone; if it was moved, give it its old name again, or "
                        "start a QEMU with flash-cache above the disk",
                        layer.path);
        }
        takeover_ =
            std::max(takeover_, way.datastore->own()->layout().superblock.timing().takeover());
        LunAddress address = TRY(disks_.address_of(way.entry));
        for (const auto& [chap, secret] :
             {std::pair(&address.login.chap, &address.password_secret),
              std::pair(&address.login.target_chap, &address.target_password_secret)}) {
            if (chap->password.empty()) continue;
            *secret = fmt::format("chap{}", secrets_.size());
            secrets_.push_back({{"qom-type", "secret"}, {"id", *secret}, {"data", chap->password}});
        }
        return Json{{"driver", "vmfs-cluster"},
                    {"lun", address.text()},
                    {"path", layer.path},
                    {"member-name", replayer_name}};
    }

    // Each is a node of its own: one given inline would also get the name in its child's header.
    Result<> add_image(size_t index) {
        const flash::Layer& layer = recipe_.layers[index];
        if (!is_known_format(layer.format))
            return fail(Code::unsupported, "cannot replay through the format {}",
                        printable(layer.format));
        const Json file = TRY(file_node(layer));
        Json image{{"driver", layer.format},
                   {"node-name", node_name(index)},
                   {"file", file},
                   {"read-only", index > 0},
                   {"discard", "unmap"}};
        if (layer.format != "raw")
            image["backing"] =
                index + 1 < recipe_.layers.size() ? Json(node_name(index + 1)) : Json();
        images_.push_back(std::move(image));
        return {};
    }

    [[nodiscard]] Json cache_node(bool active) const {
        const flash::Config& config = disks_.config_;
        Json cache{
            {"driver", "flash-cache"}, {"node-name", "cache"}, {"file", node_name(0)},
            {"dir", disks_.folder_},   {"policy", "uncached"}, {"host-name", config.host.name},
            {"replay-timeout-ms", 0},  {"active", active},     {"discard", "unmap"}};
        for (const auto& [key, value] :
             {std::pair("vault", recipe_.vault_file),
              std::pair("config", disks_.arguments_.text("--config")),
              std::pair("tls-key", config.tls.key), std::pair("tls-certs", config.tls.certs)}) {
            if (!value.empty()) cache[key] = value;
        }
        return cache;
    }

    // Images name further files: extents, and data files. Those on a volume stay on their image's.
    Result<> check_files(const Monitor& monitor) const {
        for (const Json& node : TRY(monitor("query-named-block-nodes", {{"flat", true}}))) {
            const std::string driver = node.value("drv", "");
            if (!is_known_format(driver) && driver != "vmfs-cluster")
                TRY(disks_.check_allowed(node.value("file", "")));
        }
        return {};
    }

    Result<> open_top_image(const Monitor& monitor, bool active) {
        Json& image = images_.front();
        // The option is not inherited.
        image["active"] = image["file"]["active"] = active;
        TRY(monitor("blockdev-add", image));
        return disks_.trust_ == Trust::given_only ? check_files(monitor) : Result<>();
    }

    Result<> script(const Monitor& monitor, Aim aim) {
        for (const Json& secret : secrets_) TRY(monitor("object-add", secret));
        for (size_t index = images_.size() - 1; index > 0; index--)
            TRY(monitor("blockdev-add", images_[index]));
        const bool active = aim == Aim::replay;
        if (active && disks_.trust_ == Trust::given_only &&
            recipe_.layers.front().format != "raw") {
            // An active image may repair its files as it opens, before they have been checked.
            TRY(open_top_image(monitor, false));
            TRY(monitor("blockdev-del", {{"node-name", node_name(0)}}));
        }
        TRY(open_top_image(monitor, active));
        TRY(monitor("blockdev-add", cache_node(active)));
        if (aim == Aim::replay_after_hand_over)
            TRY(monitor("blockdev-set-active", {{"node-name", "cache"}, {"active", true}}));
        if (aim == Aim::accept_loss)
            TRY(monitor("flash-cache-accept-loss", {{"node-name", "cache"}}));
        return {};
    }

    HostDisks& disks_;
    const flash::Recipe& recipe_;
    std::vector<Json> secrets_;
    std::vector<Json> images_;  // the top one first
    Duration takeover_{};
};

// A QEMU that waits has left the lock as a migration's source would. One may do so meanwhile.
Result<> HostDisks::replay_now(const flash::Vault& vault) {
    if (!vault.awaited) {
        auto outcome = ReplayJob(*this, vault.recipe).run(ReplayJob::Aim::replay);
        const auto now =
            outcome ? std::nullopt : read_vault_of(vault.recipe).value_or(std::nullopt);
        if (!now || !now->awaited) return outcome;
    }
    return ReplayJob(*this, vault.recipe).run(ReplayJob::Aim::replay_after_hand_over);
}

// In order of arrival, so that replays that keep failing cannot starve the others.
Result<> HostDisks::replay(const flash::Vault& vault) {
    std::unique_lock lock(mutex_);
    const uint64_t ticket = replays_asked_++;
    const auto is_turn = [&] { return ticket < replays_ended_ + most_replays; };
    const bool waits = !is_turn();
    replay_ended_.wait_for(lock, is_turn);
    lock.unlock();
    const Finally leave([&] {
        lock.lock();
        replays_ended_++;
        replay_ended_.notify_all();
    });
    if (!waits) return replay_now(vault);
    TRY(check_interrupts());
    // If somebody else has done it meanwhile, a VM may want the lock.
    const auto now = TRY(read_vault_of(vault.recipe));
    if (!now || flash::standing_of(vault.generation, now) != flash::Standing::needed)
        return fail(Code::stale, "its vault has changed meanwhile");
    return replay_now(*now);
}

Result<> HostDisks::accept_loss(const flash::Vault& vault) {
    return ReplayJob(*this, vault.recipe).run(ReplayJob::Aim::accept_loss);
}

}  // namespace vmfs::tool::flashes
