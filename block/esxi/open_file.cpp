// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/open_file.h"

#include "esxi/heartbeats.h"

namespace vmfs::esxi {
namespace {

// Bounds the work of one describe(). Its caller asks again for the rest.
constexpr unsigned most_pieces_in_run = 4096;
constexpr uint64_t longest_mapped_run = 256 * GiB;

}  // namespace

Result<std::unique_ptr<ByteStore>> OpenFile::open(std::shared_ptr<FileSystem> file_system,
                                                  std::string name, Descriptor descriptor) {
    auto file = std::make_unique<OpenFile>(std::move(file_system), std::move(name), descriptor);
    file->map_ = TRY(FileMap::open(file->resources_, std::move(descriptor)));
    return file;
}

OpenFile::OpenFile(std::shared_ptr<FileSystem> file_system, std::string name, Descriptor descriptor)
    : name_(std::move(name)),
      resources_(std::move(file_system)),
      last_seen_(std::move(descriptor)),
      looked_(resources_.file_system().runtime) {}

Result<> OpenFile::read(uint64_t offset, IoVector data) {
    const uint64_t start = std::min(offset, map_->size());
    const size_t inside = std::min<uint64_t>(data.size(), map_->size() - start);
    data.slice(inside, data.size() - inside).fill_zeros();
    Result<> outcome = about(name_, map_->read(start, data.slice(0, inside)));
    // What looks like damage may be ESXi's work, so that is asked first.
    if (outcome || failed_with(outcome, Code::corrupt) || failed_with(outcome, Code::unsupported)) {
        TRY(confirm_unchanged());
    }
    return outcome;
}

Result<Run> OpenFile::describe(uint64_t offset, uint64_t length) {
    Result<Run> run = about(name_, first_run(offset, length));
    TRY(confirm_unchanged());
    return run;
}

Result<Run> OpenFile::first_run(uint64_t offset, uint64_t length) {
    if (offset >= map_->size() || length == 0) return Run{length, true, false};
    length = std::min(length, map_->size() - offset);
    const auto run_of = [](const Piece& piece) {
        return Run{piece.length, piece.zeros(), piece.kind != Piece::Kind::hole};
    };
    Run run = run_of(TRY(map_->locate(offset, length)));
    for (unsigned pieces = 1; run.length < length && pieces < most_pieces_in_run; ++pieces) {
        if (run.allocated && run.length >= longest_mapped_run) break;
        const auto piece = map_->locate(offset + run.length, length - run.length);
        if (!piece) break;  // the next call reports it
        const Run next = run_of(*piece);
        if (next.zeros != run.zeros || next.allocated != run.allocated) break;
        run.length += next.length;
    }
    return run;
}

Result<> OpenFile::confirm_unchanged() {
    std::unique_lock lock(mutex_);
    const uint64_t needed = looks_begun_ + 1;
    looked_.wait_for(lock, [&] { return change_ || last_good_look_ >= needed || !looking_; });
    if (change_) return Failure(*change_);
    if (last_good_look_ >= needed) return {};

    looking_ = true;
    const uint64_t look = ++looks_begun_;
    lock.unlock();
    Result<> outcome = about(name_, look_for_change());
    lock.lock();
    looking_ = false;
    if (outcome) last_good_look_ = look;
    if (failed_with(outcome, Code::stale)) change_ = outcome.error();
    looked_.notify_all();
    return outcome;
}

Result<> OpenFile::look_for_change() {
    const FileSystem& file_system = resources_.file_system();
    const Layout& layout = file_system.layout;
    const Buffer bytes = TRY(file_system.span.read(last_seen_.place, layout.descriptor_size()));
    if (same_bytes(bytes.bytes(), last_seen_.bytes)) return {};

    auto now = decode_descriptor(layout, last_seen_.place, bytes.bytes());
    const std::string change = now ? change_in(*now) : "its file descriptor is gone";
    if (!change.empty()) {
        return fail(Code::stale,
                    "ESXi changed it after it was opened: {}. Reading has stopped, so that old "
                    "and new data are not mixed",
                    change);
    }
    last_seen_ = std::move(*now);
    return {};
}

// Empty if the file's data cannot have changed: readers may come and go.
std::string OpenFile::change_in(const Descriptor& now) const {
    const Descriptor& before = last_seen_;
    if (now.status.generation != before.status.generation || now.status.links == 0) {
        return "it was deleted";
    }
    const bool same_holder =
        now.lock_slot == before.lock_slot && now.lock_generation == before.lock_generation;
    const bool same_lock = same_holder && now.status.lock == before.status.lock;
    if (now.held_for_writing() && !same_lock) {
        if (now.status.holders.empty()) return "a host has locked it for writing";
        Host holder = now.status.holders.front();
        (void)identify_host(resources_.file_system(), holder);  // only adds the IP address
        return fmt::format("host {} has locked it for writing", name_of(holder));
    }
    if (!same_file(resources_.file_system().layout, before, now)) {
        return "its file descriptor was rewritten";
    }
    if (before.held_for_writing() && !same_lock) return "its writer's lock was released";
    if (before.status.lock == LockMode::free && now.status.lock == LockMode::free && !same_holder) {
        return "a host has locked and unlocked it";
    }
    return {};
}

}  // namespace vmfs::esxi
