// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/raw_device.h"

#include <shared_mutex>

#include "base/text.h"
#include "lun/lun_store.h"
#include "volume/span.h"
#include "volume/usage.h"

namespace vmfs {
namespace {

constexpr std::string_view mapping_note = "rdm";
constexpr uint64_t mapping_version = 1;

// A reservation of the guest's own can keep the first sector from being read. That is no volume's.
Result<> refuse_volume(Lun& lun) {
    const Buffer sector(lun.info().sector_size);
    if (failed_with(lun.read(0, sector, {1s}), Code::timed_out)) return {};
    const std::string volume = TRY(find_volume_on(lun));
    return volume.empty() ? Result<>() : fail(Code::exists, "it holds {}", volume);
}

}  // namespace

Note note_of(const DeviceMapping& mapping) {
    FieldPacker fields;
    fields.number(mapping_version, 2);
    fields.number(mapping.is_physical ? 2 : 1, 2);
    fields.number(mapping.size, 8);
    fields.bytes(mapping.volume);
    fields.bytes(bytes_of(mapping.device_id));
    fields.bytes(bytes_of(mapping.last_name));
    return {std::string(mapping_note), std::move(fields.packed)};
}

Result<DeviceMapping> mapping_in(const std::vector<Note>& notes) {
    const auto damaged = fail(Code::corrupt, "its raw device mapping is damaged");
    const Note* note = find_note(notes, mapping_note);
    if (note == nullptr) return damaged;
    FieldUnpacker fields(note->value);
    if (fields.number(2) != mapping_version)
        return fail(Code::unsupported,
                    "its raw device mapping is of a version newer than this program");
    DeviceMapping mapping;
    mapping.is_physical = fields.number(2) == 2;
    mapping.size = fields.number(8);
    const ConstBytes volume = fields.bytes();
    mapping.device_id = fields.text();
    mapping.last_name = fields.text();
    if (!fields.is_whole() || volume.size() != mapping.volume.size()) return damaged;
    std::ranges::copy(volume, mapping.volume.begin());
    return mapping;
}

Result<> refuse_mapped_device(Mount& mount, const std::string& device_id) {
    return for_each_file(mount, [&](FileId file, const Descriptor& descriptor) -> Result<> {
        if (!descriptor.has(Descriptor::maps_device)) return {};
        const auto mapping = read_notes(mount, file).and_then(mapping_in);
        if (!mapping || mapping->device_id != device_id ||
            mapping->volume != mount.layout().superblock.uuid)
            return {};
        return fail(Code::exists,
                    "a raw device mapping of this volume stands for it already (descriptor {}); "
                    "'vmfsctl stat' shows what a file maps",
                    file.address.value);
    });
}

Result<DeviceMapping> plan_mapping(Mount& mount, Lun& lun, bool is_physical) {
    const std::string id = recorded_id(lun.info());
    Lun& head = mount.disk.lun();
    if (id.empty()) return fail(Code::unsupported, "it has no device ID to be found by");
    if (is_file_id(id) && (is_physical || !is_file_id(head.info().device_id)))
        return fail(Code::invalid,
                    "a file can be mapped only in virtual mode, from a volume in a file");
    if (lun.size() > largest_file)
        return fail(Code::too_large, "a file has at most {}", human_size(largest_file));
    if (lun.name().size() > longest_lun_name)
        return fail(Code::too_large, "its name has more than {} bytes", longest_lun_name);
    for (size_t number = 0; number < head.part_count(); number++) {
        if (recorded_id(head.part(number).info()) == id)
            return fail(Code::invalid, "it has the device ID of one of the volume's own LUNs");
    }
    TRY(refuse_volume(lun));
    TRY(refuse_mapped_device(mount, id));
    return DeviceMapping{id, lun.name(), is_physical, lun.size(), mount.layout().superblock.uuid};
}

bool only_looks(const RawCommand& command) {
    constexpr std::array<uint8_t, 16> opcodes{
        0x00, 0x03,
        0x12, 0x4d,  // TEST UNIT READY, REQUEST SENSE, INQUIRY, LOG SENSE
        0x1a, 0x5a,
        0x25, 0x9e,  // MODE SENSE (6, 10), READ CAPACITY, SERVICE ACTION IN
        0x08, 0x28,
        0xa8, 0x88,  // READ (6, 10, 12, 16)
        0xa0, 0xa3,
        0x5e, 0x37,  // REPORT LUNS, MAINTENANCE IN, PERSISTENT RESERVE IN, READ DEFECT DATA
    };
    return command.direction != Direction::out &&
           std::ranges::find(opcodes, command.cdb[0]) != opcodes.end();
}

Result<std::unique_ptr<RawDevice>> RawDevice::open(Mount& mount, DeviceMapping mapping) {
    if (mapping.volume != mount.layout().superblock.uuid || mount.is_copy()) {
        return fail(Code::denied,
                    "it was made on the volume that this one is a copy of, whose lock guards {}; "
                    "delete it, and map a LUN anew",
                    printable(mapping.last_name));
    }
    const auto is_right = [&](Lun& lun) -> Result<> {
        if (recorded_id(lun.info()) == mapping.device_id) return refuse_volume(lun);
        return fail(Code::not_found, "its device ID is {}", printable(recorded_id(lun.info())));
    };
    const LunFinder& find = mount.settings.find_lun;
    auto lun = find ? find({mapping.last_name, is_right})
                    : fail(Code::not_found, "nowhere is known to look");
    if (!lun) {
        return fail(
            Code::unreachable,
            "it stands for the device {}, last seen as {}, which is missing ({}); say where "
            "it is with --span or ?span=",
            printable(mapping.device_id), printable(mapping.last_name), lun.error().message);
    }
    (*lun)->follow(mount.disk.lun(), std::nullopt);
    return std::make_unique<RawDevice>(std::move(mapping), std::move(*lun));
}

Result<> RawDevice::read(uint64_t offset, IoVector data) {
    const size_t inside = offset < bytes() ? std::min<uint64_t>(data.size(), bytes() - offset) : 0;
    data.slice(inside, data.size() - inside).fill_zeros();
    if (inside == 0) return {};
    return read_unaligned(*lun_, offset, data.slice(0, inside), lun_->bounded());
}

Result<> RawDevice::write(uint64_t offset, IoVector data, Durability durability) {
    if (offset > bytes() || data.size() > bytes() - offset)
        return fail(Code::no_space, "{} ends at byte {}", lun_->name(), bytes());
    const uint64_t sector = lun_->info().sector_size;
    if ((offset | data.size()) % sector == 0) {
        const std::shared_lock turn(padding_);
        return lun_->write(offset, data, durability, lun_->bounded());
    }
    const std::unique_lock turn(padding_);
    const uint64_t start = round_down(offset, sector);
    const Buffer whole = Buffer::uninitialized(round_up(offset + data.size(), sector) - start);
    TRY(lun_->read(start, whole, lun_->bounded()));
    data.copy_to(whole.bytes(offset - start, data.size()));
    return lun_->write(start, whole, durability, lun_->bounded());
}

Result<> RawDevice::discard(uint64_t offset, uint64_t length) {
    const uint64_t sector = lun_->info().sector_size;
    const uint64_t first = round_up(offset, sector);
    const uint64_t end = round_down(std::min(offset + length, bytes()), sector);
    return first < end ? offloads_.unmap(first, end - first, lun_->bounded()) : Result<>();
}

Result<> RawDevice::pass_through(RawCommand& command, IoVector data) {
    // It could name any LUN of the array, the volume's own among them.
    constexpr uint8_t extended_copy = 0x83;
    if (command.cdb[0] == extended_copy) {
        command.status = 2;  // CHECK CONDITION: ILLEGAL REQUEST, INVALID COMMAND OPERATION CODE
        command.sense = {0x70, 0, 0x05, 0, 0, 0, 0, 10, 0, 0, 0, 0, 0x20, 0, 0, 0, 0, 0};
        return {};
    }
    command.verbatim = true;
    TRY(lun_->run({.op = Op::raw, .data = data, .raw = &command}, lun_->bounded()));
    return {};
}

}  // namespace vmfs
