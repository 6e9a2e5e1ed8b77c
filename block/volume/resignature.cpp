// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/resignature.h"

#include "base/safety.h"
#include "base/text.h"
#include "cluster/critical_section.h"
#include "volume/census.h"
#include "volume/span.h"

namespace vmfs {
namespace {

class Resignature {
public:
    Resignature(Lun& head, const ResignatureOptions& options, const FoundSuperblock& found)
        : head_(head),
          options_(options),
          disk_(found.disk.with(head.bounded())),
          before_(found.superblock),
          id_(recorded_id(head.info())) {}

    Result<Uuid> run() {
        auto result = attempt();
        if (result) return result;
        // Whatever went wrong may have been another host's finishing first.
        const auto now = disk_.read<Superblock>(primary_area);
        return now && now->uuid != before_.uuid && now->device_id == bound_id() ? now->uuid
                                                                                : result;
    }

private:
    [[nodiscard]] std::string bound_id() const {
        return is_file_id(id_) && before_.added_luns == 0 ? "" : id_;
    }

    Result<Uuid> attempt() {
        Layout layout = TRY(Layout::read({before_, disk_}, primary_area));
        TRY(attach_parts(head_, layout, options_.find_lun,
                         options_.is_moved ? Wanted::moved : Wanted::copies));
        TRY(refuse_live_members(disk_, before_, options_.notify));
        if (!options_.is_moved) TRY(choose_uuid());
        const Record start = TRY(disk_.read(primary_area, Superblock::type));
        Superblock& superblock = layout.superblock = TRY(decode<Superblock>(start));
        if (superblock.uuid != before_.uuid || superblock.added_regions != before_.added_regions)
            return fail(Code::contended, "the volume has changed meanwhile");
        if (options_.is_moved && superblock.next_uuid_for == mark() &&
            !is_zero(superblock.next_uuid))
            return fail(Code::invalid, "it is half resignatured; run the command without --moved");

        if (!options_.is_moved) superblock.uuid = superblock.next_uuid;
        superblock.next_uuid = {};
        superblock.next_uuid_for = 0;
        superblock.device_id = bound_id();
        std::vector<Record> records;
        for (uint32_t number = 1; number < head_.part_count(); number++) {
            const Lun& part = head_.part(number);
            const PartEntry& entry =
                layout.parts[number - 1] = {recorded_id(part.info()), part.name()};
            std::ranges::copy(
                label_records(disk_, {number, superblock.uuid, entry.device_id, head_.name()}),
                std::back_inserter(records));
        }
        for (const VolumeOffset area : {backup_area, primary_area})
            std::ranges::reverse_copy(layout.records(disk_, area), std::back_inserter(records));
        for (const Record& record : records) TRY(put(record, start, superblock));
        return superblock.uuid;
    }

    // A copy of a half-resignatured copy must not get the same UUID.
    [[nodiscard]] uint32_t mark() const { return crc32c(bytes_of(id_)); }

    Result<> choose_uuid() {
        while (true) {
            const Record image = TRY(disk_.read(primary_area, Superblock::type));
            Superblock superblock = TRY(decode<Superblock>(image));
            const bool is_chosen =
                !is_zero(superblock.next_uuid) && superblock.next_uuid_for == mark();
            if (is_chosen || superblock.uuid != before_.uuid) return {};
            superblock.next_uuid = random_uuid(head_.runtime());
            superblock.next_uuid_for = mark();
            Swap swap{image, disk_.sealed(encode(superblock), primary_area)};
            TRY(swap_records(disk_, {&swap, 1}));
        }
    }

    // Writes a record, unless another host has finished: the volume may be in use by then.
    Result<> put(const Record& record, const Record& start, const Superblock& goal) {
        while (true) {
            Swap swap{TRY(disk_.read_raw(record.address(), 1)).front(), record};
            if (swap.expected == record) return {};
            if (const Record now = TRY(disk_.read(primary_area, Superblock::type)); now != start) {
                RARE("another host finishes a resignature");
                const auto finished = TRY(decode<Superblock>(now));
                if (finished.uuid == goal.uuid && finished.device_id == goal.device_id) return {};
                return fail(Code::contended, "another host is giving the volume another identity");
            }
            // A swap finds its sector by the old image, which may be damaged.
            if (swap.expected.address() != record.address() || !has_good_checksum(swap.expected))
                return disk_.write({&record, 1});
            TRY(swap_records(disk_, {&swap, 1}));
            if (swap.done) return {};
        }
    }

    Lun& head_;
    const ResignatureOptions& options_;
    const Disk disk_;
    const Superblock before_;
    const std::string id_;
};

}  // namespace

Result<Uuid> resignature(Lun& head, const ResignatureOptions& options) {
    const FoundSuperblock found = TRY(about(head.name(), read_superblock(head, primary_area)));
    const Superblock& superblock = found.superblock;
    if (head.info().read_only) return fail(Code::read_only, "{} cannot be written", head.name());
    if (superblock.write_features != 0)
        return fail(Code::unsupported, "{} uses features newer than this program", head.name());
    // Of a lone file, nothing tells whether it is a copy.
    const bool is_known_original =
        superblock.device_id == recorded_id(head.info()) && !superblock.device_id.empty();
    if (is_known_original && !options.is_moved) {
        return fail(Code::exists, "{} is not a copy: it is the volume {}", head.name(),
                    text_of(superblock.uuid));
    }
    head.set_timing(superblock.timing().for_lun());
    head.allow_breaking_reservations();
    return about(head.name(), Resignature(head, options, found).run());
}

}  // namespace vmfs
