// SPDX-License-Identifier: GPL-2.0-or-later
// A node's data services: snapshots, growth, notes, bitmaps, copies and SCSI commands.
#include <cerrno>

#include "qemu/bridge/cluster/node.h"
#include "qemu/bridge/qemu_runtime.h"
#include "volume/mover.h"
#include "volume/raw_device.h"

namespace vmfs::qemu {
namespace {

Result<Volume*> writable_volume(VmfsNode* node) {
    TRY(await_lock(node));
    return node->current().datastore->writable(node->path);
}

Result<> snapshot_all(std::span<VmfsNode* const> nodes, const char* const* names) {
    struct Made {
        Volume* volume;
        VolumePath path;
        std::unique_ptr<File> file;
    };
    std::vector<Made> made;
    size_t named = 0;
    const auto make = [&]() -> Result<> {
        for (VmfsNode* node : nodes) {
            Made next{TRY(writable_volume(node)), TRY(VolumePath::parse(names[made.size()]))};
            next.file =
                TRY(next.volume->snapshot(*node->current().file, next.path, IfExists::fail));
            made.push_back(std::move(next));
        }
        for (; named < made.size(); named++)
            TRY(made[named].file->link(made[named].path, IfExists::fail));
        return {};
    };
    auto result = make();
    for (size_t index = 0; index < made.size(); index++) {
        File& file = *made[index].file;
        auto ended = !result && index < named ? file.remove(made[index].path) : file.close();
        if (!ended) vmfs_host_warn(ended.error().message.c_str());
    }
    return result;
}

Result<> revert_node(VmfsNode* node, const char* snapshot) {
    Volume& volume = *TRY(writable_volume(node));
    File& file = *node->current().file;
    const VolumePath path = TRY(VolumePath::parse(snapshot));
    // Held, so that it cannot change size or be replaced.
    const auto source = TRY(volume.open_file(path, LockMode::shared));
    if (const uint64_t size = TRY(source->size()); size != TRY(file.size())) {
        TRY(source->close());
        return fail(Code::invalid, "{} has {} bytes, and the disk {}; use vmfsctl revert",
                    path.text(), size, TRY(file.size()));
    }
    TRY(volume.revert(file, path));
    return source->close();
}

Result<> grow_volume(const VmfsVolume& held, const char* add, bool force) {
    Volume& volume = *TRY(held.datastore->writable(held.path));
    TRY(check_reachable(*held.datastore));
    TRY(add == nullptr
            ? volume.grow()
            : volume.span(
                  wary_opener(runtime(), TRY(address_beside(*held.datastore->address(), add))),
                  force));
    return {};
}

// The file's list of bitmaps, without their bits, after `edit`.
Result<> relist_bitmaps(VmfsNode* node,
                        const std::function<void(std::vector<StoredBitmap>&)>& edit) {
    File& file = *TRY(writable_file(node));
    auto bitmaps = TRY(file.bitmaps(false));
    edit(bitmaps);
    return file.store_bitmaps(std::move(bitmaps), false);
}

void erase_bitmap(std::vector<StoredBitmap>& bitmaps, std::string_view name) {
    std::erase_if(bitmaps, [&](const StoredBitmap& bitmap) { return bitmap.name == name; });
}

Result<> store_all_bitmaps(VmfsNode* node, std::span<const VmfsBitmap> current) {
    File& file = *TRY(writable_file(node));
    const bool can_write = file.lock_mode() == LockMode::exclusive;
    auto stored = TRY(file.bitmaps(!can_write));
    std::vector<StoredBitmap> bitmaps;
    for (const VmfsBitmap& one : current) {
        const StoredBitmap& bitmap =
            bitmaps.emplace_back(StoredBitmap{one.name,
                                              one.granularity,
                                              one.recording,
                                              one.bits != nullptr,
                                              one.file_size,
                                              {one.bits, one.bits + one.bits_size}});
        const auto is_same = [&](const StoredBitmap& old) {
            return old == bitmap ||
                   (old.name == bitmap.name && !old.is_consistent && !bitmap.is_consistent);
        };
        if (!can_write && std::ranges::none_of(stored, is_same))
            return fail(Code::read_only, "{} is not locked for writing", node->path);
        erase_bitmap(stored, bitmap.name);
    }
    if (!can_write) return {};
    for (StoredBitmap& other : stored) bitmaps.emplace_back(std::move(other)).is_consistent = false;
    return file.store_bitmaps(std::move(bitmaps), true);
}

}  // namespace
}  // namespace vmfs::qemu

using namespace vmfs;
using namespace vmfs::qemu;

int vmfs_nodes_snapshot(VmfsNode* const* nodes, const char* const* paths, size_t count,
                        char** error) {
    return to_c(snapshot_all({nodes, count}, paths), error);
}

int vmfs_node_revert(VmfsNode* node, const char* snapshot, char** error) {
    return to_c(revert_node(node, snapshot), error);
}

VmfsVolume* vmfs_node_volume(VmfsNode* node) {
    return new VmfsVolume{node->current().datastore, node->path};
}

int vmfs_volume_remove(VmfsVolume* volume, const char* path, char** error) {
    const std::unique_ptr<VmfsVolume> owned(volume);
    const auto remove = [&]() -> Result<> {
        TRY(check_reachable(*volume->datastore));
        return TRY(volume->datastore->writable(path))->remove(TRY(VolumePath::parse(path)));
    };
    return to_c(remove(), error);
}

int vmfs_volume_grow(VmfsVolume* volume, const char* add, bool force, char** error) {
    return to_c(grow_volume(*std::unique_ptr<VmfsVolume>(volume), add, force), error);
}

int vmfs_node_get_note(VmfsNode* node, const char* name, void** value, size_t* length,
                       char** error) {
    *value = nullptr;
    if (node->current().file == nullptr) return 0;
    return to_c(node->current().file->notes().map([&](const std::vector<Note>& notes) {
        const Note* note = find_note(notes, name);
        if (note == nullptr) return;
        *length = note->value.size();
        *value = malloc(*length + 1);
        std::ranges::copy(note->value, static_cast<uint8_t*>(*value));
    }),
                error);
}

int vmfs_node_set_note(VmfsNode* node, const char* name, const void* value, size_t length,
                       const char* warning, char** error) {
    const auto* bytes = static_cast<const uint8_t*>(value);
    const Note note{
        name, {bytes, bytes + (value != nullptr ? length : 0)}, warning != nullptr ? warning : ""};
    return to_c(writable_file(node).and_then([&](File* file) { return file->set_note(note); }),
                error);
}

int vmfs_node_check_current(VmfsNode* node, char** error) {
    const File* file = node->current().file;
    return file != nullptr ? to_c(refuse_stale(node->path, file->warning()), error) : 0;
}

bool vmfs_node_keeps_bitmaps(VmfsNode* node) {
    return node->current().file != nullptr && node->current().file->mapping() == nullptr;
}

int vmfs_node_load_bitmaps(VmfsNode* node, void (*each)(void*, const VmfsBitmap*), void* opaque,
                           char** error) {
    const auto load = [&]() -> Result<> {
        File& file = *node->current().file;
        if (file.lock_mode() == LockMode::multi_writer) return {};
        auto bitmaps = TRY(file.bitmaps(true));
        for (StoredBitmap& stored : bitmaps) {
            const VmfsBitmap bitmap{stored.name.c_str(),
                                    stored.granularity,
                                    stored.is_recording,
                                    stored.file_size,
                                    stored.is_consistent ? stored.bits.data() : nullptr,
                                    stored.bits.size()};
            each(opaque, &bitmap);
        }
        return file.lock_mode() == LockMode::exclusive ? file.outdate_bitmaps() : Result<>();
    };
    return to_c(load(), error);
}

int vmfs_node_store_bitmaps(VmfsNode* node, const VmfsBitmap* bitmaps, size_t count, char** error) {
    return to_c(store_all_bitmaps(node, {bitmaps, count}), error);
}

int vmfs_node_add_bitmap(VmfsNode* node, const char* name, uint32_t granularity, char** error) {
    return to_c(relist_bitmaps(node,
                               [&](std::vector<StoredBitmap>& bitmaps) {
                                   erase_bitmap(bitmaps, name);
                                   bitmaps.push_back(
                                       {.name = name,
                                        .granularity = granularity,
                                        .file_size = node->current().store->size().value_or(0)});
                               }),
                error);
}

int vmfs_node_remove_bitmap(VmfsNode* node, const char* name, char** error) {
    return to_c(relist_bitmaps(node, [&](auto& bitmaps) { erase_bitmap(bitmaps, name); }), error);
}

int vmfs_node_copy(VmfsNode* source, uint64_t from, VmfsNode* node, uint64_t to, uint64_t bytes,
                   bool fua) {
    ByteStore& destination = *node->current().store;
    auto moved = await_lock(source).and_then([&] { return await_lock(node); }).and_then([&] {
        return move_data(runtime(), *source->current().store, destination,
                         {.from = from, .to = to, .length = bytes, .skips_zeros = false});
    });
    if (moved && fua) moved = destination.flush();
    return request_outcome(node, moved);
}

bool vmfs_node_passes_commands(VmfsNode* node) {
    const File* file = node->current().file;
    return file != nullptr && file->mapping() != nullptr && file->mapping()->is_physical;
}

uint32_t vmfs_node_max_command(VmfsNode* node) {
    // The guest is told this, and it must not differ between the hosts of a migration.
    return vmfs_node_passes_commands(node) ? 256 * KiB : 0;
}

int vmfs_node_scsi(VmfsNode* node, VmfsScsiCommand* command) {
    RawCommand raw{.cdb_size = command->cdb_size};
    if (raw.cdb_size == 0 || raw.cdb_size > raw.cdb.size()) return -EINVAL;
    std::copy_n(command->cdb, raw.cdb_size, raw.cdb.begin());
    if (command->data.bytes > 0) raw.direction = command->writes ? Direction::out : Direction::in;
    if (auto sent = node->current().file->pass_through(raw, vector_of(command->data)); !sent)
        return request_failed(*node, sent.error());
    command->status = raw.status;
    command->untransferred = raw.untransferred;
    command->sense_size = std::min(command->sense_size, raw.sense.size());
    std::copy_n(raw.sense.begin(), command->sense_size, command->sense);
    return 0;
}
