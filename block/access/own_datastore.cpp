// SPDX-License-Identifier: GPL-2.0-or-later
#include "access/datastore.h"

namespace vmfs {
namespace {

EntryStatus entry_status(const FileStatus& file) {
    if (!file.descriptor) return {.name = file.name, .damage = file.descriptor.error().message};
    const Descriptor& descriptor = *file.descriptor;
    EntryStatus status{
        file.name,        EntryStatus::Kind::file, descriptor.size,   descriptor.allocated(),
        descriptor.owner, descriptor.modified,     descriptor.changed};
    status.more.emplace_back("created-ns", static_cast<uint64_t>(descriptor.created));
    status.more.emplace_back("descriptor", file.file.address.value);
    if (descriptor.kind == FileKind::directory) {
        status.kind = EntryStatus::Kind::directory;
        status.more.emplace_back("entries", std::exchange(status.size, 0));
    } else {
        status.more.emplace_back("provision", std::string(name_of(descriptor.provision)));
        status.more.emplace_back("stored-in", std::string(name_of(descriptor.form)));
    }
    return status;
}

class OwnDatastore final : public Datastore {
public:
    explicit OwnDatastore(std::unique_ptr<Volume> volume) : volume_(std::move(volume)) {}

    Volume* own() override { return volume_.get(); }
    Result<Volume*> writable(std::string_view /*subject*/) override { return volume_.get(); }

    Result<Facts> info() override {
        const SpaceReport space = TRY(volume_->space());
        Facts facts = layout_facts(volume_->layout());
        facts.emplace_back("free-bytes", space.free_bytes);
        facts.emplace_back("free-files", space.free_files);
        facts.emplace_back("members", uint64_t{TRY(volume_->slots()).size()});
        return facts;
    }

    Result<EntryStatus> stat(const std::string& path) override {
        return entry_status(TRY(volume_->stat(TRY(VolumePath::parse(path)))));
    }

    Result<std::vector<EntryStatus>> list(const std::string& path) override {
        std::vector<EntryStatus> entries;
        for (const FileStatus& file : TRY(volume_->list(TRY(VolumePath::parse(path)))))
            entries.push_back(entry_status(file));
        return entries;
    }

    Result<std::unique_ptr<ByteStore>> open_for_reading(const std::string& path) override {
        return TRY(volume_->open_file(TRY(VolumePath::parse(path)), volume_->reading_mode()));
    }

private:
    const std::unique_ptr<Volume> volume_;
};

}  // namespace

std::shared_ptr<Datastore> make_own_datastore(std::unique_ptr<Volume> volume) {
    return std::make_shared<OwnDatastore>(std::move(volume));
}

Facts layout_facts(const Layout& layout) {
    const Superblock& superblock = layout.superblock;
    return {{"format", std::string("vmfs-cluster")},
            {"version", uint64_t{superblock.version}},
            {"uuid", text_of(superblock.uuid)},
            {"label", superblock.label},
            {"device-id", superblock.device_id},
            {"locking", std::string(name_of(superblock.locking))},
            {"fencing", std::string(name_of(superblock.fencing))},
            {"heartbeat-ms", uint64_t{superblock.heartbeat_ms}},
            {"heartbeat-slots", uint64_t{superblock.slot_count}},
            {"sector-size", uint64_t{superblock.sector_size}},
            {"block-size", block_size},
            {"lun-bytes", superblock.size},
            {"total-bytes", layout.file(Resource::file_block).resource_count * block_size},
            {"total-files", layout.file(Resource::descriptor).resource_count}};
}

}  // namespace vmfs
