// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/file_path.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "base/local_file.h"
#include "base/units.h"
#include "lun/lease.h"
#include "lun/scsi.h"

namespace vmfs {
namespace {

constexpr uint32_t file_sector_size = 512;
// Beyond any file, so that the reservation overlaps no sector's lock.
constexpr uint64_t reservation_byte = uint64_t{1} << 62;

Reply reply_for_errno(int number) {
    if (number == 0) return {};
    const Error error = fail_errno(number, "the file failed").value();
    return {error.code == Code::no_space ? Outcome::no_space : Outcome::failed, error.message};
}

class FileSession final : public Session {
public:
    FileSession(Runtime& runtime, std::unique_ptr<LocalFile> file, bool read_only)
        : runtime_(runtime), file_(std::move(file)), read_only_(read_only), swapping_(runtime) {}

    Reply execute(const LunCommand& command, Patience& /*patience*/) override {
        if (read_only_ && command.op != Op::test && command.op != Op::read &&
            command.op != Op::flush && command.op != Op::map_status) {
            return {Outcome::write_protected};
        }
        // A byte-range lock does not exclude others who use the same descriptor.
        std::unique_lock turn(swapping_, std::defer_lock);
        if (command.op == Op::compare_and_write) turn.lock();
        Reply reply;
        runtime_.offload([&] { reply = carry_out(command); });
        news_.take(command.op, reply);
        return reply;
    }

    Reply describe(Questions /*questions*/, LunInfo& info, Patience& /*patience*/) override {
        struct stat status {};
        const auto size = file_->size();
        if (!size || fstat(file_->fd(), &status) < 0) return reply_for_errno(errno);
        info.size = round_down(*size, file_sector_size);
        info.physical_block_size = 4096;
        info.max_transfer = 64 * MiB;
        info.max_unmap = S_ISREG(status.st_mode) ? GiB : 0;
        info.read_only = read_only_;
        info.device_id = fmt::format("file.{:x}.{:x}", status.st_dev, status.st_ino);
        return {};
    }

    [[nodiscard]] std::string target_port() const override { return {}; }
    void pass_news_to(NewsReport report) override { news_ = std::move(report); }
    bool broken() override { return has_left_; }
    void log_out() override { has_left_ = true; }
    void cut() override { set_lock(F_UNLCK, reservation_byte, 1); }
    void cut_if_leased() override {}

private:
    bool set_lock(short type, uint64_t offset, uint64_t length) {
        struct flock range {};
        range.l_type = type;
        range.l_start = static_cast<off_t>(offset);
        range.l_len = static_cast<off_t>(length);
        return fcntl(file_->fd(), F_OFD_SETLK, &range) == 0;
    }

    bool is_too_late(const LunCommand& command) {
        const Instant now = runtime_.now();
        return now >= command.send_by ||
               (command.lease != nullptr && now >= command.lease->expiry());
    }

    Reply punch_hole(const LunCommand& command) {
        if (is_too_late(command)) return {Outcome::unsent, "it is too late to write"};
        if (fallocate(file_->fd(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                      static_cast<off_t>(command.offset), static_cast<off_t>(command.length)) == 0)
            return {};
        return {Outcome::unsupported, "its file system cannot punch holes"};
    }

    Reply map_status(const LunCommand& command) {
        const auto start = static_cast<off_t>(command.offset);
        const off_t hole = lseek(file_->fd(), start, SEEK_HOLE);
        if (hole < 0) return {Outcome::unsupported, "its file system does not show holes"};
        off_t end = hole > start ? hole : lseek(file_->fd(), start, SEEK_DATA);
        if (end < 0) end = lseek(file_->fd(), 0, SEEK_END);
        scsi::encode_map_status({command.offset, static_cast<uint64_t>(end - start), hole > start},
                                file_sector_size, command.data);
        return {};
    }

    Reply write_in_time(const LunCommand& command, IoVector data) {
        if (is_too_late(command)) return {Outcome::unsent, "it is too late to write"};
        return reply_for_errno(write_fully(file_->fd(), command.offset, data,
                                           command.fua ? Durability::forced : Durability::cached));
    }

    Reply swap(const LunCommand& command) {
        const size_t length = command.data.size() / 2;
        if (!set_lock(F_WRLCK, command.offset, length)) {
            return {Outcome::busy, "another process has locked the sector"};
        }
        const Buffer expected(length);
        const Buffer found(length);
        command.data.slice(0, length).copy_to(expected.bytes());
        Reply reply = reply_for_errno(read_fully(file_->fd(), command.offset, found));
        if (reply.good()) {
            reply = same_bytes(found.bytes(), expected.bytes())
                        ? write_in_time(command, command.data.slice(length, length))
                        : Reply{Outcome::miscompare};
        }
        set_lock(F_UNLCK, command.offset, length);
        return reply;
    }

    Reply carry_out(const LunCommand& command) {
        switch (command.op) {
            case Op::test:
            case Op::echo:
                return {};
            case Op::read:
                return reply_for_errno(read_fully(file_->fd(), command.offset, command.data));
            case Op::write:
                return write_in_time(command, command.data);
            case Op::flush:
                return reply_for_errno(read_only_ || fdatasync(file_->fd()) == 0 ? 0 : errno);
            case Op::compare_and_write:
                return swap(command);
            case Op::reserve:
                if (set_lock(F_WRLCK, reservation_byte, 1)) return {};
                return {Outcome::busy, "another process has reserved the file"};
            case Op::release:
                cut();
                return {};
            case Op::unmap:
                return punch_hole(command);
            case Op::map_status:
                return map_status(command);
            default:
                return {Outcome::unsupported, "a plain file is not a SCSI device"};
        }
    }

    Runtime& runtime_;
    const std::unique_ptr<LocalFile> file_;
    const bool read_only_;
    TaskMutex swapping_;
    NewsReport news_;
    std::atomic<bool> has_left_{false};
};

class FilePath final : public Path {
public:
    FilePath(Runtime& runtime, std::string path, bool read_only)
        : runtime_(runtime), path_(std::move(path)), read_only_(read_only) {}

    [[nodiscard]] std::string name() const override { return path_; }

    Result<std::shared_ptr<Session>> connect(Initiator /*initiator*/,
                                             Patience& /*patience*/) override {
        // Later sessions reopen the first, so that renaming the file changes nothing.
        const std::lock_guard lock(mutex_);
        if (!first_) {
            struct stat status {};
            if (stat(path_.c_str(), &status) == 0 &&
                (S_ISBLK(status.st_mode) || access(path_.c_str(), W_OK) != 0)) {
                read_only_ = true;
            }
            first_ = TRY(LocalFile::open(runtime_, path_, LocalFile::Mode::read));
            if (TRY(first_->size()) < file_sector_size) {
                first_.reset();
                return fail(Code::unformatted,
                            "the file is empty; give it its size with truncate -s");
            }
        }
        auto file =
            TRY(LocalFile::open(runtime_, fmt::format("/proc/self/fd/{}", first_->fd()),
                                read_only_ ? LocalFile::Mode::read : LocalFile::Mode::write));
        return std::make_shared<FileSession>(runtime_, std::move(file), read_only_);
    }

private:
    Runtime& runtime_;
    const std::string path_;
    std::mutex mutex_;
    bool read_only_;
    std::unique_ptr<LocalFile> first_;
};

}  // namespace

std::unique_ptr<Path> make_file_path(Runtime& runtime, std::string path, bool read_only) {
    return std::make_unique<FilePath>(runtime, std::move(path), read_only);
}

}  // namespace vmfs
