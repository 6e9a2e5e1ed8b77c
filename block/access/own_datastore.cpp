// SPDX-License-Identifier: GPL-2.0-or-later
#include "access/datastore.h"
#include "base/text.h"
#include "volume/raw_device.h"
#include "volume/span.h"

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
    } else if (descriptor.has(Descriptor::maps_device)) {
        status.more.emplace_back("stored-in", std::string("device"));
    } else {
        status.more.emplace_back("provision", std::string(name_of(descriptor.provision)));
        status.more.emplace_back("stored-in", std::string(name_of(descriptor.form)));
    }
    return status;
}

Result<Facts> file_usage(Volume& volume, const VolumePath& path) {
    const FileStatus status = TRY(volume.stat(path));
    if (status.descriptor->kind != FileKind::file) return Facts();
    const auto notes = TRY(volume.notes(path));
    Facts facts{{"provisioned-bytes", status.descriptor->size}};
    if (const std::string warning = warning_in(notes); !warning.empty())
        facts.emplace_back("out-of-date", warning);
    if (status.descriptor->has(Descriptor::maps_device)) {
        const DeviceMapping mapping = TRY(about(path.text(), mapping_in(notes)));
        facts.emplace_back("rdm-mode", std::string(mapping.is_physical ? "physical" : "virtual"));
        facts.emplace_back("rdm-device-id", printable(mapping.device_id));
        facts.emplace_back("rdm-lun", printable(mapping.last_name));
        return facts;
    }
    const FileUsage usage = TRY(about(path.text(), volume.usage(status.file)));
    facts.emplace_back("shared-bytes", usage.shared);
    facts.emplace_back("compactable-bytes", usage.compactable);
    if (usage.array_mapped) facts.emplace_back("array-mapped-bytes", *usage.array_mapped);
    return facts;
}

class OwnDatastore final : public Datastore {
public:
    explicit OwnDatastore(std::unique_ptr<Volume> volume) : volume_(std::move(volume)) {}

    Volume* own() override { return volume_.get(); }
    Result<Volume*> writable(std::string_view /*subject*/) override {
        if (volume_->is_copy()) return refuse_copy(volume_->lun(), volume_->layout().superblock);
        return volume_.get();
    }

    Result<Facts> info() override {
        const SpaceReport space = TRY(volume_->space());
        Facts facts = layout_facts(volume_->layout());
        facts.emplace_back("is-copy", volume_->is_copy());
        std::vector<std::string> luns;
        luns.reserve(volume_->lun().part_count());
        for (size_t number = 0; number < volume_->lun().part_count(); number++)
            luns.push_back(volume_->lun().part(number).name());
        facts.emplace_back("luns", std::move(luns));
        facts.emplace_back("allocated-bytes", space.total_bytes - space.free_bytes);
        facts.emplace_back("free-bytes", space.free_bytes);
        facts.emplace_back("free-files", space.free_files);
        facts.emplace_back("members", uint64_t{TRY(volume_->slots()).size()});
        return facts;
    }

    Result<Facts> usage(const std::optional<std::string>& path) override {
        if (path) return file_usage(*volume_, TRY(VolumePath::parse(*path)));
        const VolumeUsage usage = TRY(volume_->usage());
        Facts facts{{"provisioned-bytes", usage.provisioned}, {"shared-bytes", usage.shared}};
        if (usage.array_mapped) facts.emplace_back("array-mapped-bytes", *usage.array_mapped);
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
    std::vector<Lun*> luns() override { return {&volume_->lun()}; }
    Loop& loop() override { return volume_->loop(); }

    const std::unique_ptr<Volume> volume_;
};

}  // namespace

std::shared_ptr<Datastore> make_own_datastore(std::unique_ptr<Volume> volume) {
    return std::make_shared<OwnDatastore>(std::move(volume));
}

Facts layout_facts(const Layout& layout) {
    const Superblock& superblock = layout.superblock;
    uint64_t lun_bytes = 0;
    for (size_t number = 0; number <= layout.parts.size(); number++)
        lun_bytes += layout.size_of_part(number);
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
            {"lun-bytes", lun_bytes},
            {"total-bytes", layout.count_of(Resource::file_block) * block_size},
            {"total-files", layout.count_of(Resource::descriptor)}};
}

}  // namespace vmfs
