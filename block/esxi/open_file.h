// SPDX-License-Identifier: GPL-2.0-or-later
// An open file. We hold no lock on it, so each request ends by looking at its descriptor.
#pragma once

#include "base/sync.h"
#include "esxi/mapping.h"

namespace vmfs::esxi {

class OpenFile final : public ByteStore {
public:
    static Result<std::unique_ptr<ByteStore>> open(std::shared_ptr<FileSystem> file_system,
                                                   std::string name, Descriptor descriptor);
    OpenFile(std::shared_ptr<FileSystem> file_system, std::string name, Descriptor descriptor);

    Result<uint64_t> size() override { return map_->size(); }
    Result<> read(uint64_t offset, IoVector data) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;
    Result<> flush() override { return {}; }

    Result<> write(uint64_t, IoVector, Durability) override { return refuse_write(name_); }
    Result<> resize(uint64_t) override { return refuse_write(name_); }
    Result<> write_zeros(uint64_t, uint64_t, Space) override { return refuse_write(name_); }
    Result<> discard(uint64_t, uint64_t) override { return refuse_write(name_); }

private:
    Result<Run> first_run(uint64_t offset, uint64_t length);
    // Succeeds once a look at the descriptor that began after this call has shown no
    // change. Requests that end at about the same time share one look.
    Result<> confirm_unchanged();
    Result<> look_for_change();
    [[nodiscard]] std::string change_in(const Descriptor& now) const;

    const std::string name_;
    Resources resources_;
    std::unique_ptr<FileMap> map_;
    Descriptor last_seen_;  // belongs to the task that is looking

    std::mutex mutex_;  // guards all that follows
    Condition looked_;
    bool looking_ = false;
    uint64_t looks_begun_ = 0;
    uint64_t last_good_look_ = 0;
    std::optional<Error> change_;
};

}  // namespace vmfs::esxi
