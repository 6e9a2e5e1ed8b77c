// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/cluster/node.h"

#include <cerrno>

#include "base/machine.h"
#include "base/text.h"
#include "qemu/bridge/qemu_runtime.h"

namespace vmfs::qemu {

int to_c(const Result<>& result, char** error) {
    if (result) return 0;
    *error = strdup(result.error().message.c_str());
    return -to_errno(result.error().code);
}

int request_failed(VmfsNode& node, const Error& error) {
    const int number = error.code == Code::contended ? EIO : to_errno(error.code);
    if (node.last_logged_errno.exchange(number) != number) {
        vmfs_host_warn((error.message.starts_with(node.path) ? error : error.about(node.path))
                           .message.c_str());
    }
    return -number;
}

int request_outcome(VmfsNode* node, const Result<>& result) {
    return result ? 0 : request_failed(*node, result.error());
}

IoVector vector_of(VmfsHostVector data) {
    return {{data.parts, static_cast<size_t>(data.count)}, 0, data.bytes};
}

Result<File*> writable_file(VmfsNode* node) {
    TRY(node->current().datastore->writable(node->path));
    return node->current().file;
}

namespace {

DatastorePool& pool() {
    static auto* const instance = new DatastorePool(runtime());
    return *instance;
}

Result<> find_password(LunAddress& address) {
    if (address.password_secret.empty()) return {};
    char* text = nullptr;
    const int found = vmfs_cluster_find_secret(address.password_secret.c_str(), &text, &text);
    const std::unique_ptr<char, void (*)(void*)> owned(text, std::free);
    if (found < 0) return fail(Code::invalid, "{}", text);
    // A secret that comes from a file has that file's last newline.
    address.login.password = text;
    address.login.password.erase(address.login.password.find_last_not_of("\r\n") + 1);
    return {};
}

DatastoreSettings settings_for(const VmfsNodeOptions& options, const std::string& lun) {
    DatastoreSettings settings;
    if (options.io_timeout_ms != 0)
        settings.lun.io_timeout = std::chrono::milliseconds(options.io_timeout_ms);
    if (options.mapping_cache_size != 0)
        settings.volume.mapping_cache_size = options.mapping_cache_size;
    settings.volume.member = {
        options.member_name != nullptr ? options.member_name : vmfs_cluster_default_member_name(),
        host_name(), process_id()};
    // A flash peer replays through a daemon of this name, and the VM's next start waits for it.
    settings.volume.holds_briefly = settings.volume.member.name == "flash-replay";
    settings.volume.is_resident = true;
    settings.volume.unmap_rate = std::min(options.unmap_rate, VolumeSettings::unlimited - 1);
    settings.volume.low_space_percent = options.low_space_percent;
    settings.volume.on_space = [lun](const SpaceAlert& alert) {
        if (alert.is_low) {
            vmfs_host_warn(fmt::format("the volume on {} is low on space: {} of {} is free", lun,
                                       human_size(alert.free_bytes), human_size(alert.total_bytes))
                               .c_str());
        }
        vmfs_cluster_space_changed(lun.c_str(), alert.is_low, alert.free_bytes, alert.total_bytes);
    };
    settings.volume.notify = [](const std::string& message) { vmfs_host_warn(message.c_str()); };
    settings.volume.on_lease = [lun](const MemberStatus& status) {
        vmfs_cluster_lease_changed(lun.c_str(), std::string(name_of(status.state)).c_str(),
                                   status.reason.c_str());
    };
    settings.on_path = [lun](const PathStatus& path) {
        vmfs_cluster_path_changed(lun.c_str(), path.name.c_str(),
                                  std::string(name_of(path.state)).c_str(), path.problem.c_str());
    };
    return settings;
}

Result<> connect(VmfsNode& node, const VmfsNodeOptions& options, bool is_for_writing) {
    LunAddress& address = node.address = TRY(parse_lun(options.lun));
    for (const char* const* portal = options.portals; portal != nullptr && *portal != nullptr;
         portal++) {
        TRY(address.set("portal", *portal));
    }
    for (const auto& [name, value] :
         {std::pair("initiator-name", options.initiator_name), std::pair("user", options.user),
          std::pair("password-secret", options.password_secret)}) {
        if (value != nullptr) TRY(address.set(name, value));
    }
    TRY(find_password(address));
    node.path = options.path;
    if (!node.path.starts_with('/')) TRY(VolumePath::parse(node.path));
    node.settings = settings_for(options, address.name());
    node.settings.is_for_writing = is_for_writing;
    node.datastore = TRY(pool().open(address, node.settings));
    if (node.datastore->own() != nullptr) node.path = TRY(VolumePath::parse(node.path)).text();
    return {};
}

LockMode mode_for(Volume& volume, VmfsAccess access) {
    const std::array modes{LockMode::free, volume.reading_mode(), LockMode::exclusive,
                           LockMode::multi_writer};
    return modes.at(access);
}

Provision provision_for(VmfsProvision provision) {
    return std::array{Provision::thin, Provision::thick, Provision::zeroed}.at(provision);
}

Result<> open_store(VmfsNode& node, VmfsAccess access, bool inactive) {
    if (access >= VMFS_ACCESS_WRITE) TRY(node.datastore->writable(node.path));
    Volume* volume = node.datastore->own();
    if (volume == nullptr) {
        node.store = TRY(node.datastore->open_for_reading(node.path));
        return {};
    }
    const LockMode mode = mode_for(*volume, access);
    auto file = TRY(volume->open_file(TRY(VolumePath::parse(node.path)),
                                      inactive ? LockMode::free : mode, Volume::IfStale::open));
    // Joining now keeps it out of the migration's downtime.
    if (inactive && mode != LockMode::free) TRY(volume->join());
    // QEMU's padding would round up the size of a file that does not end on a sector.
    const uint32_t sector = file->sector_size();
    if (file->has_blocks() && TRY(file->size()) % sector == 0) node.alignment = sector;
    node.file = file.get();
    node.store = std::move(file);
    return {};
}

// An inactive node holds nothing, so it can outlive its member's slot.
Result<> renew_membership(VmfsNode& node) {
    if (node.datastore->own()->lun().lease().not_revoked()) return {};
    if (node.file->lock_mode() != LockMode::free)
        return node.datastore->own()->lun().lease().not_revoked();
    std::unique_ptr<VmfsNode> next(new VmfsNode{node.address, node.settings, node.path});
    next->datastore = TRY(pool().open(node.address, node.settings));
    TRY(open_store(*next, VMFS_ACCESS_PEEK, true));
    if (next->file == nullptr || next->file->id() != node.file->id()) {
        return fail(Code::stale, "{} has been replaced by another file", node.path);
    }
    VmfsNode* none = nullptr;
    if (node.successor.compare_exchange_strong(none, next.get()))
        node.owned_successor = std::move(next);
    return {};
}

Result<> create(const VmfsNodeOptions& options, uint64_t size, Provision provision) {
    VmfsNode node;
    TRY(connect(node, options, true));
    Volume* volume = TRY(node.datastore->writable(node.path));
    const VolumePath path = TRY(VolumePath::parse(node.path));
    if (!path.is_root()) TRY(volume->make_directory(path.parent(), own_ownership(0777), true));
    const auto file = TRY(volume->create_file(path, own_ownership(0666), IfExists::replace));
    TRY(file->resize(size, provision));
    TRY(file->link(path, IfExists::replace));
    return file->close();
}

}  // namespace
}  // namespace vmfs::qemu

using namespace vmfs;
using namespace vmfs::qemu;

int vmfs_split_url(const char* url, char** lun, char** path, char** error) {
    return to_c(split_url(url).map([&](const UrlParts& parts) {
        *lun = strdup(parts.lun.c_str());
        *path = strdup(parts.path.c_str());
    }),
                error);
}

int vmfs_node_create(const VmfsNodeOptions* options, uint64_t size, VmfsProvision provision,
                     char** error) {
    return to_c(create(*options, size, provision_for(provision)), error);
}

int vmfs_node_open(const VmfsNodeOptions* options, VmfsAccess access, bool inactive,
                   VmfsNode** node, char** error) {
    auto opened = std::make_unique<VmfsNode>();
    const auto result = connect(*opened, *options, access >= VMFS_ACCESS_WRITE).and_then([&] {
        return open_store(*opened, access, inactive);
    });
    if (result) *node = opened.release();
    return to_c(result, error);
}

int vmfs_node_close(VmfsNode* node, char** error) {
    const std::unique_ptr<VmfsNode> owned(node);
    return node->current().file != nullptr ? to_c(node->current().file->close(), error) : 0;
}

int vmfs_node_delete(VmfsNode* node, char** error) {
    return to_c(
        [&]() -> Result<> {
            return TRY(writable_file(node))->remove(TRY(VolumePath::parse(node->path)));
        }(),
        error);
}

int vmfs_node_set_access(VmfsNode* node, VmfsAccess access, char** error) {
    return to_c(writable_file(node).and_then([&](File* file) {
        return file->change_lock(mode_for(*node->current().datastore->own(), access));
    }),
                error);
}

int vmfs_node_inactivate(VmfsNode* node, char** error) {
    return node->current().file != nullptr ? to_c(node->current().file->hand_over(), error) : 0;
}

int vmfs_node_activate(VmfsNode* node, VmfsAccess access, char** error) {
    if (node->current().file == nullptr)
        return access >= VMFS_ACCESS_WRITE ? vmfs_node_set_access(node, access, error) : 0;
    return to_c(renew_membership(node->current()).and_then([&] {
        return node->current().file->activate(mode_for(*node->current().datastore->own(), access));
    }),
                error);
}

int vmfs_node_truncate(VmfsNode* node, uint64_t size, VmfsProvision provision, char** error) {
    return to_c(writable_file(node).and_then([&](File* file) {
        return provision == VMFS_PROVISION_THIN ? file->resize(size)
                                                : file->resize(size, provision_for(provision));
    }),
                error);
}

int vmfs_node_read(VmfsNode* node, uint64_t offset, VmfsHostVector data) {
    return request_outcome(node, node->current().store->read(offset, vector_of(data)));
}

int vmfs_node_write(VmfsNode* node, uint64_t offset, VmfsHostVector data, bool fua) {
    return request_outcome(
        node, node->current().store->write(offset, vector_of(data),
                                           fua ? Durability::forced : Durability::cached));
}

int vmfs_node_write_zeroes(VmfsNode* node, uint64_t offset, uint64_t bytes, bool may_unmap,
                           bool only_if_fast) {
    const File* file = node->current().file;
    if (only_if_fast && file != nullptr &&
        (file->provision() == Provision::zeroed || file->mapping() != nullptr))
        return -ENOTSUP;
    return request_outcome(node, node->current().store->write_zeros(
                                     offset, bytes, may_unmap ? Space::release : Space::keep));
}

int vmfs_node_discard(VmfsNode* node, uint64_t offset, uint64_t bytes) {
    return request_outcome(node, node->current().store->discard(offset, bytes));
}

int vmfs_node_commit(VmfsNode* node) {
    return node->current().file != nullptr ? request_outcome(node, node->current().file->commit())
                                           : 0;
}

int vmfs_node_flush(VmfsNode* node) {
    return request_outcome(node, node->current().store->flush());
}

int64_t vmfs_node_status(VmfsNode* node, uint64_t offset, uint64_t bytes, bool* zeros) {
    const auto run = node->current().store->describe(offset, bytes);
    if (!run) return request_failed(*node, run.error());
    *zeros = run->zeros;
    return static_cast<int64_t>(run->length);
}

int64_t vmfs_node_size(VmfsNode* node) {
    const auto size = node->current().store->size();
    return size ? static_cast<int64_t>(*size) : request_failed(*node, size.error());
}

// The monitor asks this with the big lock held, so an outage gets the last answer.
int64_t vmfs_node_allocated(VmfsNode* node) {
    if (node->current().file != nullptr) {
        if (const auto descriptor = node->current().file->descriptor())
            node->last_allocated = descriptor->allocated();
    } else if (node->last_allocated == 0) {
        if (const auto status = node->current().datastore->stat(node->path))
            node->last_allocated = status->allocated;
    }
    return static_cast<int64_t>(node->last_allocated);
}

uint64_t vmfs_node_lock_generation(VmfsNode* node) {
    return node->current().file != nullptr ? node->current().file->lock_generation() : 0;
}

uint32_t vmfs_node_alignment(VmfsNode* node) {
    return node->alignment;
}

const char* vmfs_node_path(VmfsNode* node) {
    return node->path.c_str();
}

char* vmfs_node_url(VmfsNode* node) {
    return strdup(join_url(node->address.text(), node->path).c_str());
}
