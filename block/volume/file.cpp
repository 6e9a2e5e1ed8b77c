// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/file.h"

#include "volume/open_file.h"

namespace vmfs {

File::~File() {
    if (!is_closed_) file_->mount().service.spawn([file = file_] { (void)file->close(); });
}

Result<uint64_t> File::size() {
    return file_->size();
}

Result<> File::read(uint64_t offset, IoVector data) {
    return file_->read(offset, data);
}

Result<> File::write(uint64_t offset, IoVector data, Durability durability) {
    return file_->write(offset, data, durability);
}

Result<> File::commit() {
    return file_->commit();
}

Result<> File::flush() {
    return file_->flush();
}

Result<> File::resize(uint64_t size) {
    return file_->call(Wait::progress,
                       [size](OpenFile& file) { return file.resize(size, std::nullopt); });
}

Result<> File::resize(uint64_t size, Provision provision) {
    return file_->call(Wait::progress,
                       [=](OpenFile& file) { return file.resize(size, provision); });
}

Result<> File::write_zeros(uint64_t offset, uint64_t length, Space space) {
    return file_->write_zeros(offset, length, space);
}

Result<> File::discard(uint64_t offset, uint64_t length) {
    return file_->discard(offset, length);
}

Result<Run> File::describe(uint64_t offset, uint64_t length) {
    return file_->describe(offset, length);
}

LockMode File::lock_mode() const {
    return file_->mode();
}

// The job goes on after a timeout, so its undoing is queued behind it.
Result<> File::change_lock(LockMode mode) {
    auto result = file_->call(Wait::takeover,
                              [mode](OpenFile& file) { return file.change_lock(mode, false); });
    if (failed_with(result, Code::timed_out) && mode == LockMode::exclusive) {
        file_->mount().service.spawn(
            [file = file_] { (void)file->change_lock(LockMode::shared, false); });
    }
    return result;
}

Result<> File::hand_over() {
    return file_->call(Wait::request, [](OpenFile& file) { return file.hand_over(); });
}

Result<> File::activate(LockMode mode) {
    auto result = file_->call(Wait::takeover,
                              [mode](OpenFile& file) { return file.change_lock(mode, true); });
    if (failed_with(result, Code::timed_out))
        file_->mount().service.spawn([file = file_] { (void)file->hand_over(); });
    return result;
}

Result<> File::link(const VolumePath& path, IfExists if_exists) {
    return file_->call(Wait::progress, [=](OpenFile& file) { return file.link(path, if_exists); });
}

Result<> File::remove(const VolumePath& path) {
    TRY(change_lock(LockMode::exclusive));
    TRY(file_->call(Wait::takeover, [path](OpenFile& file) { return file.unlink(path); }));
    return close();
}

Result<> File::set_attributes(const Ownership& owner, int64_t modified) {
    return file_->call(Wait::request,
                       [=](OpenFile& file) { return file.set_attributes(owner, modified); });
}

Result<Descriptor> File::descriptor() {
    return file_->call(Wait::glance, [](OpenFile& file) {
        const Disk& disk = file.mount().disk;
        return read_descriptor(disk.with(disk.lun().bounded()), file.id());
    });
}

FileId File::id() const {
    return file_->id();
}

Provision File::provision() const {
    return file_->provision();
}

bool File::has_blocks() const {
    return file_->is_tree();
}

Result<> File::close() {
    if (std::exchange(is_closed_, true)) return {};
    return file_->call(Wait::progress, [](OpenFile& file) { return file.close(); });
}

}  // namespace vmfs
