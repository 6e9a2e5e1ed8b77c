// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/block_device.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <cerrno>

#include "base/local_file.h"
#include "base/units.h"

namespace vmfs::esxi {
namespace {

class UncachedDevice final : public ByteStore {
public:
    UncachedDevice(std::string path, std::unique_ptr<LocalFile> file, uint64_t sector)
        : path_(std::move(path)), file_(std::move(file)), sector_(sector) {}

    Result<uint64_t> size() override { return file_->size(); }

    Result<> read(uint64_t offset, IoVector data) override {
        bool aligned = offset % sector_ == 0;
        data.for_each([&](Bytes piece) {
            aligned = aligned &&
                      (reinterpret_cast<uintptr_t>(piece.data()) | piece.size()) % sector_ == 0;
        });
        if (aligned) return file_->read(offset, data);
        const uint64_t start = round_down(offset, sector_);
        const Buffer sectors =
            Buffer::uninitialized(round_up(offset + data.size(), sector_) - start);
        TRY(file_->read(start, sectors));
        data.copy_from(sectors.bytes(offset - start, data.size()));
        return {};
    }

    Result<> write(uint64_t, IoVector, Durability) override { return refuse_write(path_); }
    Result<> resize(uint64_t) override { return refuse_write(path_); }
    Result<> flush() override { return {}; }

private:
    const std::string path_;
    const std::unique_ptr<LocalFile> file_;
    const uint64_t sector_;
};

}  // namespace

bool is_block_device(const std::string& path) {
    struct stat status {};
    return stat(path.c_str(), &status) == 0 && S_ISBLK(status.st_mode);
}

Result<Device> open_block_device(Runtime& runtime, const std::string& path) {
    auto file = TRY(LocalFile::open(runtime, path, LocalFile::Mode::read));
    int sector = 0;
    if (ioctl(file->fd(), BLKSSZGET, &sector) < 0 || fcntl(file->fd(), F_SETFL, O_DIRECT) < 0) {
        return fail_errno(errno, fmt::format("cannot read {} directly", path));
    }
    return Device{path, std::make_shared<UncachedDevice>(path, std::move(file), sector)};
}

}  // namespace vmfs::esxi
