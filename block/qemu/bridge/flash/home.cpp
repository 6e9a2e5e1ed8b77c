// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/flash/home.h"

#include "flash/host/file_identity.h"
#include "flash/host/local_folder.h"
#include "qemu/bridge/cluster/node.h"
#include "qemu/bridge/qemu_runtime.h"

namespace vmfs::qemu {
namespace {

// The rest of the vault's room is for the copies.
constexpr size_t most_recipe_bytes = 3584;
constexpr size_t most_identity_bytes = 400;

Result<> host_outcome(const std::function<int(char**)>& call) {
    char* message = nullptr;
    const int returned = call(&message);
    const std::unique_ptr<char, void (*)(void*)> owned(message, std::free);
    if (returned >= 0) return {};
    return Failure(Error{fail_errno(-returned, "").value().code, message});
}

// Nothing if it is on one of VMware's volumes.
std::optional<flash::Layer> layer_from(const FlashLayer& layer) {
    if (layer.node == nullptr)
        return flash::Layer{layer.format, "", "", flash::absolute_path(layer.path)};
    const VmfsNode& node = layer.node->current();
    if (node.file == nullptr) return std::nullopt;
    const std::string lun =
        node.address.file.empty() ? node.address.name() : flash::absolute_path(node.address.file);
    return flash::Layer{layer.format, text_of(node.datastore->own()->layout().superblock.uuid), lun,
                        node.path};
}

flash::Recipe recipe_from(const FlashGround& ground, const std::string& vault_file) {
    flash::Recipe recipe{vault_file, {}, ground.complete};
    for (const FlashLayer& given : std::span(ground.layers, ground.layer_count)) {
        auto layer = layer_from(given);
        recipe.complete = recipe.complete && layer;
        if (!layer) break;
        if (!recipe.layers.empty() && layer->volume == recipe.layers.front().volume)
            layer->lun = "";
        recipe.layers.push_back(std::move(*layer));
    }
    if (recipe.layers.size() > flash::most_layers ||
        flash::Vault{.recipe = recipe}.encode().size() > most_recipe_bytes) {
        recipe.complete = false;
    }
    if (!recipe.complete && !recipe.layers.empty()) recipe.layers.resize(1);
    return recipe;
}

}  // namespace

NodeHome::NodeHome(BlockDriverState* bs, std::string vault_file)
    : bs_(bs), vault_file_(std::move(vault_file)), disk_(flash_host_child(bs), "the disk below") {}

void NodeHome::set_ground(const FlashGround& ground) {
    std::vector<std::shared_ptr<Datastore>> volumes;
    const std::lock_guard lock(mutex_);
    recipe_ = recipe_from(ground, vault_file_);
    offset_ = ground.offset;
    lock_generations_ = written_files_ = 0;
    for (const FlashFile& each : std::span(ground.files, ground.file_count)) {
        const VmfsNode& node = each.node->current();
        if (node.file == nullptr) continue;
        if (std::ranges::count(volumes, node.datastore) == 0) volumes.push_back(node.datastore);
        if (!each.written || ground.writes_off_volume) continue;
        lock_generations_ += node.file->lock_generation();
        written_files_++;
    }
    volumes_.swap(volumes);
}

bool NodeHome::has_vault() {
    const std::lock_guard lock(mutex_);
    return !vault_file_.empty() ||
           (!recipe_.layers.empty() && !recipe_.layers.front().volume.empty());
}

Result<> NodeHome::lock_vault_file() {
    if (vault_file_.empty() || file_vault_) return {};
    file_vault_ = TRY(flash::FileVault::lock(runtime(), vault_file_));
    return {};
}

Result<std::optional<flash::Vault>> NodeHome::read_vault() {
    if (file_vault_) return file_vault_->vault();
    if (!vault_file_.empty()) return flash::FileVault::peek(runtime(), vault_file_);
    if (!has_vault()) return std::nullopt;
    void* bytes = nullptr;
    size_t length = 0;
    TRY(host_outcome(
        [&](char** error) { return flash_host_read_vault(bs_, &bytes, &length, error); }));
    const std::unique_ptr<void, void (*)(void*)> owned(bytes, std::free);
    if (bytes == nullptr) return std::nullopt;
    return TRY(
        about(recipe().name(), flash::Vault::decode({static_cast<uint8_t*>(bytes), length})));
}

Result<> NodeHome::store_vault(const flash::Vault& vault) {
    const flash::Blob bytes = vault.encode();
    if (bytes.size() > flash::most_vault_bytes)
        return fail(Code::too_large,
                    "the names of the disk, hosts and folders do not fit the vault");
    if (file_vault_) return file_vault_->write(vault);
    if (!vault_file_.empty()) return fail(Code::locked, "{} is not locked", vault_file_);
    if (!has_vault()) {
        if (!vault.dirty()) return {};
        return fail(Code::invalid, "the disk is not on a volume, so write-back needs a vault file");
    }
    const std::string warning = vault.warning();
    return host_outcome([&](char** error) {
        return flash_host_write_vault(bs_, bytes.data(), bytes.size(),
                                      vault.dirty() ? warning.c_str() : nullptr, error);
    });
}

// No other file has a warning unless the vault is dirty, so a replay always clears them all.
Result<> NodeHome::write_vault(const flash::Vault& vault) {
    const std::string warning = vault.warning();
    if (vault.dirty()) TRY(store_vault(vault));
    TRY(host_outcome([&](char** error) {
        return flash_host_warn_files(bs_, vault.dirty() ? warning.c_str() : nullptr, error);
    }));
    return vault.dirty() ? Result<>() : store_vault(vault);
}

// A volume on an array notices by itself that it is a copy. One in a file does not.
Result<flash::Identity> NodeHome::identify() {
    std::unique_lock lock(mutex_);
    flash::Identity identity{.offset = offset_};
    const std::vector<flash::Layer> layers = recipe_.layers;
    lock.unlock();
    std::string& device = identity.device;
    if (layers.empty()) {
        char* text = nullptr;
        TRY(host_outcome([&](char** error) { return flash_host_identify(bs_, &text, error); }));
        device = std::unique_ptr<char, void (*)(void*)>(text, std::free).get();
    } else {
        const flash::Layer& top = layers.front();
        const std::string& path = top.volume.empty() ? top.path : top.lun;
        if (path.starts_with('/')) runtime().offload([&] { device = flash::file_identity(path); });
    }
    if (device.size() > most_identity_bytes)
        device = fmt::format("{}~{:08x}", device.substr(0, most_identity_bytes),
                             crc32c(bytes_of(device)));
    return identity;
}

flash::Recipe NodeHome::recipe() {
    const std::lock_guard lock(mutex_);
    return recipe_;
}

Result<> NodeHome::check_lease() {
    const std::lock_guard lock(mutex_);
    for (const auto& volume : volumes_) {
        Lease& lease = volume->own()->lun().lease();
        if (lease.valid()) continue;
        if (const auto kept = lease.not_revoked(); !kept)
            return fail(Code::stale, "{}", kept.error().message);
        return fail(Code::unreachable, "this host has lost its way to the LUN");
    }
    return {};
}

// A vault file's lock proves nothing, because a QEMU without the cache does not take it.
uint64_t NodeHome::lock_stamp() {
    const std::lock_guard lock(mutex_);
    return lock_generations_;
}

// A hand-over adds 2 to a lock's generation, or 3 if the source has closed the file meanwhile.
// Anybody in between adds 2 more.
bool NodeHome::follows(uint64_t stamp) {
    const std::lock_guard lock(mutex_);
    if (written_files_ == 0) return false;
    const uint64_t least = stamp + 2 * written_files_;
    return lock_generations_ == least || lock_generations_ == least + 1;
}

void NodeHome::visit(const Job& job) {
    flash_host_with_graph([](void* opaque) { (*static_cast<Job*>(opaque))(); },
                          const_cast<Job*>(&job));
}

}  // namespace vmfs::qemu
