// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/file.h"

#include "volume/open_file.h"

namespace vmfs {

File::~File() {
    if (!is_closed_) file_->mount().service.spawn([file = file_] { (void)file->close(); });
}

Result<uint64_t> File::size() {
    return file_->device() != nullptr ? file_->device()->bytes() : file_->size();
}

Result<> File::read(uint64_t offset, IoVector data) {
    if (file_->device() == nullptr) return file_->read(offset, data);
    return file_->use_device(false, [&](RawDevice& device) { return device.read(offset, data); });
}

Lun& File::lun() const {
    return file_->device() != nullptr ? file_->device()->lun() : file_->mount().disk.lun();
}

Result<> File::write(uint64_t offset, IoVector data, Durability durability) {
    const auto send = [&] {
        if (file_->device() == nullptr) return file_->write(offset, data, durability);
        return file_->use_device(
            true, [&](RawDevice& device) { return device.write(offset, data, durability); });
    };
    return durability == Durability::forced ? send() : unflushed_.write(lun(), send);
}

Result<> File::commit() {
    return file_->commit();
}

Result<> File::flush() {
    return unflushed_.flush(lun(), [&]() -> Result<> {
        if (file_->device() == nullptr) return file_->flush();
        if (lock_mode() == LockMode::free || lock_mode() == LockMode::shared) return {};
        return file_->use_device(false, [](RawDevice& device) { return device.flush(); });
    });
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
    if (file_->device() != nullptr) return ByteStore::write_zeros(offset, length, space);
    return unflushed_.write(lun(), [&] { return file_->write_zeros(offset, length, space); });
}

Result<> File::discard(uint64_t offset, uint64_t length) {
    if (file_->device() == nullptr) return file_->discard(offset, length);
    return file_->use_device(true,
                             [&](RawDevice& device) { return device.discard(offset, length); });
}

Result<Run> File::describe(uint64_t offset, uint64_t length) {
    return file_->device() != nullptr ? Run{length} : file_->describe(offset, length);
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

void File::lock_later(LockMode mode) {
    later_lock_ = std::make_shared<LaterLock>(lun().runtime());
    file_->mount().service.spawn([file = file_, later = later_lock_, mode] {
        later->outcome = file->change_lock(mode, false).and_then([&] {
            return refuse_stale(file->path(), file->warning());
        });
        if (!later->outcome) file->mount().notify(later->outcome.error().message);
        later->is_held = later->outcome.has_value();
        later->ended.set();
    });
}

Result<> File::await_lock() {
    if (!later_lock_ || later_lock_->is_held) return {};
    TRY(file_->mount().service.await_answer(Wait::takeover, later_lock_->ended));
    return later_lock_->outcome;
}

Result<> File::hand_over() {
    TRY(unflushed_.check(lun()));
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
    if (unflushed_.has_any()) TRY(flush());
    TRY(unflushed_.check(lun()));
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

Result<> File::snapshot_into(File& copy) {
    TRY(unflushed_.check(lun()));
    return file_->call(Wait::takeover,
                       [other = copy.file_](OpenFile& file) { return file.snapshot_into(*other); });
}

Result<> File::take_contents_of(File& other) {
    return file_->call(Wait::takeover, [from = other.file_](OpenFile& file) {
        return file.take_contents_of(*from);
    });
}

Result<uint64_t> File::compact() {
    return file_->call(Wait::progress, [](OpenFile& file) { return file.compact(); });
}

Result<Extent> File::locate(uint64_t offset, uint64_t length) {
    if (mapping() != nullptr) return fail(Code::unsupported, "{} stands for a LUN", file_->path());
    return file_->locate(offset, length);
}

bool File::may_offload_from(File& source) {
    return mapping() == nullptr && source.mapping() == nullptr && has_blocks() &&
           source.has_blocks() && source.lock_mode() != LockMode::free && &source != this &&
           file_->mount().offloads.may_copy_from(source.file_->mount().disk.lun());
}

Result<> File::offload_copy(File& source, uint64_t from, uint64_t to, uint64_t length) {
    const auto unfit = fail(Code::unsupported, "the source is not one settled run");
    const auto copy = [&](VolumeOffset address) -> Result<> {
        const Extent before = TRY(source.locate(from, length));
        if (before.length != length || !before.address || !before.is_durable) return unfit;
        TRY(file_->mount().offloads.copy(source.file_->mount().disk.lun(), before.address.value,
                                         address.value, length, lun().bounded()));
        // The block may have left the source meanwhile, or the source's lease may have ended.
        const Extent after = TRY(source.locate(from, length));
        return after.address == before.address && after.moves == before.moves ? Result<>() : unfit;
    };
    return unflushed_.write(lun(), [&] { return file_->fill(to, length, copy); });
}

Result<> File::offload_zeros(uint64_t offset, uint64_t length) {
    Mount& mount = file_->mount();
    const auto zero = [&](VolumeOffset address) {
        return mount.offloads.zero(address.value, length, mount.disk.lun().bounded());
    };
    return unflushed_.write(lun(), [&] { return file_->fill(offset, length, zero); });
}

void File::keep_blocks_in_place() {
    file_->keep_blocks_in_place();
}

Result<std::vector<Note>> File::notes() {
    return file_->call(Wait::request,
                       [](OpenFile& file) { return read_notes(file.mount(), file.id()); });
}

Result<> File::set_note(Note note) {
    return file_->call(Wait::request,
                       [own = std::move(note)](OpenFile& file) { return file.set_note(own); });
}

std::string File::warning() const {
    return file_->warning();
}

Result<std::vector<StoredBitmap>> File::bitmaps(bool with_bits) {
    return file_->call(Wait::progress, [=](OpenFile& file) { return file.bitmaps(with_bits); });
}

Result<> File::store_bitmaps(std::vector<StoredBitmap> bitmaps, bool are_final) {
    return file_->call(Wait::progress, [own = std::move(bitmaps), are_final](OpenFile& file) {
        return file.store_bitmaps(own, are_final);
    });
}

Result<> File::outdate_bitmaps() {
    return file_->outdate_bitmaps();
}

const DeviceMapping* File::mapping() const {
    return file_->device() != nullptr ? &file_->device()->mapping : nullptr;
}

uint32_t File::sector_size() const {
    return lun().info().sector_size;
}

Result<> File::pass_through(RawCommand& command, IoVector data) {
    if (mapping() == nullptr || !mapping()->is_physical)
        return fail(Code::unsupported, "{} is not a physical raw device mapping", file_->path());
    return file_->use_device(!only_looks(command),
                             [&](RawDevice& device) { return device.pass_through(command, data); });
}

uint64_t File::lock_generation() const {
    return file_->lock_generation();
}

Result<Descriptor> File::descriptor() {
    return file_->call(Wait::glance, [](OpenFile& file) { return file.descriptor(); });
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
    TRY(file_->call(Wait::progress, [](OpenFile& file) { return file.close(); }));
    return unflushed_.check(lun());
}

}  // namespace vmfs
