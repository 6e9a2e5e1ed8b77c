// SPDX-License-Identifier: GPL-2.0-or-later
// Raw device mappings (the VMFS paper, section 4.1): a file that stands for another LUN. The
// file's lock guards the LUN, and commands to it keep to the member's lease.
#pragma once

#include "volume/mount.h"
#include "volume/notes.h"

namespace vmfs {

struct DeviceMapping {
    std::string device_id;
    std::string last_name;
    bool is_physical = false;
    uint64_t size = 0;  // when it was mapped
    Uuid volume{};      // a copy of the volume must not lead to the same LUN under another lock
};

Note note_of(const DeviceMapping& mapping);
Result<DeviceMapping> mapping_in(const std::vector<Note>& notes);

// These two need the volume lock.
Result<DeviceMapping> plan_mapping(Mount& mount, Lun& lun, bool is_physical);
Result<> refuse_mapped_device(Mount& mount, const std::string& device_id);

// Whether a command is known to change nothing.
bool only_looks(const RawCommand& command);

class RawDevice {
public:
    static Result<std::unique_ptr<RawDevice>> open(Mount& mount, DeviceMapping mapping);
    RawDevice(DeviceMapping own_mapping, std::unique_ptr<Lun> lun)
        : mapping(std::move(own_mapping)),
          lun_(std::move(lun)),
          offloads_(*lun_),
          padding_(lun_->runtime()) {}

    Lun& lun() { return *lun_; }
    [[nodiscard]] uint64_t bytes() const { return lun_->size(); }

    Result<> read(uint64_t offset, IoVector data);
    Result<> write(uint64_t offset, IoVector data, Durability durability);
    Result<> flush() { return lun_->flush(lun_->bounded()); }
    Result<> discard(uint64_t offset, uint64_t length);
    Result<> pass_through(RawCommand& command, IoVector data);

    const DeviceMapping mapping;

private:
    const std::unique_ptr<Lun> lun_;
    Offloads offloads_;
    TaskMutex padding_;  // held alone by a write of part of a sector
};

}  // namespace vmfs
