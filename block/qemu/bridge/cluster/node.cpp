// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/cluster/node.h"

#include <cerrno>

#include "base/machine.h"
#include "base/text.h"
#include "qemu/bridge/cluster/login.h"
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

Result<> await_lock(VmfsNode* node) {
    File* file = node->current().file;
    return file != nullptr ? file->await_lock() : Result<>();
}

Result<> check_reachable(Datastore& datastore) {
    const auto answer =
        datastore.own() != nullptr ? datastore.own()->check_reachable() : Result<>();
    // The command itself says what it makes of any other trouble.
    if (answer || answer.error().code == Code::corrupt || answer.error().code == Code::stale)
        return {};
    return fail(answer.error().code, "{}; nothing was done, so try again later",
                answer.error().message);
}

Result<File*> writable_file(VmfsNode* node) {
    TRY(node->current().datastore->writable(node->path));
    TRY(await_lock(node));
    return node->current().file;
}

namespace {

std::atomic<bool> is_exiting{false};

DatastorePool& pool() {
    static auto* const instance = new DatastorePool(runtime());
    return *instance;
}

DatastoreSettings settings_for(const VmfsNodeOptions& options, const std::string& lun) {
    DatastoreSettings settings;
    settings.lun.io_timeout = io_timeout_of(options);
    settings.lun.is_exiting = &is_exiting;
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

Result<> connect(VmfsNode& node, const VmfsNodeOptions& options, bool is_for_writing,
                 bool fails_in_outage = false) {
    const LunAddress& address = node.address = TRY(address_of(options));
    node.path = options.path;
    if (!node.path.starts_with('/')) TRY(VolumePath::parse(node.path));
    node.settings = settings_for(options, address.name());
    node.settings.is_for_writing = is_for_writing;
    DatastoreSettings settings = node.settings;
    settings.fails_in_outage = fails_in_outage;
    node.datastore = TRY(pool().open(address, settings));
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

Result<std::unique_ptr<File>> open_file(Volume& volume, const VolumePath& path, LockMode mode,
                                        VmfsIfSilent if_silent) {
    const auto open = [&](LockMode how, Duration longest_wait = Duration::max()) {
        return volume.open_file(path, how, Volume::IfStale::open, longest_wait);
    };
    if (if_silent == VMFS_IF_SILENT_WAIT) return open(mode);
    if (if_silent == VMFS_IF_SILENT_LOOK_AHEAD) {
        if (auto file = open(mode, 0s); !failed_with(file, Code::owner_silent)) return file;
        vmfs_cluster_look_ahead();
        return open(mode);
    }
    // By then a living holder has shown itself, and the open is refused.
    const Timing timing = volume.layout().superblock.timing();
    if (auto file = open(mode, timing.overdue() + timing.poll());
        !failed_with(file, Code::owner_silent))
        return file;
    // QEMU needs a file's notes and bitmaps as it opens it, and they are true only under the lock.
    auto file = TRY(open(LockMode::free));
    if (!TRY(file->notes()).empty() || !TRY(file->bitmaps(false)).empty()) {
        TRY(file->close());
        return open(mode);
    }
    file->lock_later(mode);
    return file;
}

Result<> open_store(VmfsNode& node, VmfsAccess access, bool inactive,
                    VmfsIfSilent if_silent = VMFS_IF_SILENT_WAIT) {
    if (access >= VMFS_ACCESS_WRITE) TRY(node.datastore->writable(node.path));
    Volume* volume = node.datastore->own();
    if (volume == nullptr) {
        node.store = TRY(node.datastore->open_for_reading(node.path));
        return {};
    }
    const LockMode mode = mode_for(*volume, access);
    auto file = TRY(open_file(*volume, TRY(VolumePath::parse(node.path)),
                              inactive ? LockMode::free : mode, if_silent));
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
    // The login may have changed since the node was opened.
    std::unique_ptr<VmfsNode> next(
        new VmfsNode{*node.datastore->address(), node.settings, node.path});
    next->address.span = node.address.span;
    next->datastore = TRY(pool().open(next->address, node.settings));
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

template <typename Send>
int request(VmfsNode* node, Send send) {
    if (const auto locked = await_lock(node); !locked) return request_failed(*node, locked.error());
    return request_outcome(node, send(*node->current().store));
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

void vmfs_expect_exit(void) {
    is_exiting = true;
}

int vmfs_node_open(const VmfsNodeOptions* options, VmfsAccess access, bool inactive,
                   VmfsIfSilent if_silent, VmfsNode** node, char** error) {
    auto opened = std::make_unique<VmfsNode>();
    const auto result =
        connect(*opened, *options, access >= VMFS_ACCESS_WRITE, if_silent == VMFS_IF_SILENT_DEFER)
            .and_then([&] { return open_store(*opened, access, inactive, if_silent); });
    if (result) *node = opened.release();
    return to_c(result, error);
}

VmfsVolume* vmfs_volume_watch(const VmfsNodeOptions* options) {
    VmfsNode node;
    if (!connect(node, *options, false) || node.datastore->own() == nullptr) return nullptr;
    node.datastore->own()->start_watching();
    return new VmfsVolume{node.datastore, node.path};
}

void vmfs_volume_free(VmfsVolume* volume) {
    delete volume;
}

bool vmfs_node_was_lock_deferred(VmfsNode* node) {
    return node->current().file != nullptr && node->current().file->was_lock_deferred();
}

int vmfs_node_await_lock(VmfsNode* node, char** error) {
    return to_c(await_lock(node), error);
}

int vmfs_node_check_reachable(VmfsNode* node, char** error) {
    return to_c(check_reachable(*node->current().datastore), error);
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
    if (node->current().file == nullptr) return 0;
    return to_c(await_lock(node).and_then([&] { return node->current().file->hand_over(); }),
                error);
}

int vmfs_node_activate(VmfsNode* node, VmfsAccess access, char** error) {
    if (node->current().file == nullptr)
        return access >= VMFS_ACCESS_WRITE ? vmfs_node_set_access(node, access, error) : 0;
    return to_c(
        await_lock(node).and_then([&] { return renew_membership(node->current()); }).and_then([&] {
            return node->current().file->activate(
                mode_for(*node->current().datastore->own(), access));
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
    return request(node, [&](ByteStore& store) { return store.read(offset, vector_of(data)); });
}

int vmfs_node_write(VmfsNode* node, uint64_t offset, VmfsHostVector data, bool fua) {
    return request(node, [&](ByteStore& store) {
        return store.write(offset, vector_of(data), fua ? Durability::forced : Durability::cached);
    });
}

int vmfs_node_write_zeroes(VmfsNode* node, uint64_t offset, uint64_t bytes, bool may_unmap,
                           bool only_if_fast) {
    const File* file = node->current().file;
    if (only_if_fast && file != nullptr &&
        (file->provision() == Provision::zeroed || file->mapping() != nullptr))
        return -ENOTSUP;
    return request(node, [&](ByteStore& store) {
        return store.write_zeros(offset, bytes, may_unmap ? Space::release : Space::keep);
    });
}

int vmfs_node_discard(VmfsNode* node, uint64_t offset, uint64_t bytes) {
    return request(node, [&](ByteStore& store) { return store.discard(offset, bytes); });
}

int vmfs_node_commit(VmfsNode* node) {
    return node->current().file != nullptr ? request_outcome(node, node->current().file->commit())
                                           : 0;
}

int vmfs_node_flush(VmfsNode* node) {
    return request_outcome(node, node->current().store->flush());
}

int64_t vmfs_node_status(VmfsNode* node, uint64_t offset, uint64_t bytes, bool* zeros) {
    const auto run =
        await_lock(node).and_then([&] { return node->current().store->describe(offset, bytes); });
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
