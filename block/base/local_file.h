// SPDX-License-Identifier: GPL-2.0-or-later
// A file or block device of this machine, as a ByteStore.
#pragma once

#include <string>

#include "base/runtime.h"
#include "base/store.h"

namespace vmfs {

class LocalFile final : public ByteStore {
public:
    enum class Mode {
        read,
        write,   // it must exist
        create,  // it must not exist
    };

    static Result<std::unique_ptr<LocalFile>> open(Runtime& runtime, const std::string& path,
                                                   Mode mode);
    LocalFile(Runtime& runtime, std::string path, int fd)
        : runtime_(runtime), path_(std::move(path)), fd_(fd) {}
    LocalFile(const LocalFile&) = delete;
    LocalFile& operator=(const LocalFile&) = delete;
    ~LocalFile() override;

    [[nodiscard]] int fd() const { return fd_; }

    Result<uint64_t> size() override;
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> flush() override;
    Result<> resize(uint64_t size) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;

private:
    // Runs `call`, which returns 0 or an errno, on a worker thread.
    Result<> blocking(std::string_view verb, const std::function<int()>& call);

    Runtime& runtime_;
    const std::string path_;
    const int fd_;
};

// These block until all is transferred, and return 0 or an errno. Bytes past the
// end of the file read as zeros.
int read_fully(int fd, uint64_t offset, IoVector data);
int write_fully(int fd, uint64_t offset, IoVector data, Durability durability);

}  // namespace vmfs
