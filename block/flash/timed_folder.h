// SPDX-License-Identifier: GPL-2.0-or-later
// A folder whose requests fail with Code::timed_out when the flash hangs.
//
// Requests run on a loop of their own, because even submitting one can block a thread. One that is
// given up may still be carried out later, so it has its own memory and keeps its file locked.
// Until it has ended, others of its kind (reads, or the rest) fail at once.
#pragma once

#include "flash/world.h"

namespace vmfs::flash {

class TimedFolder final : public Folder {
public:
    // `loop` must outlive every request, and so this object too.
    TimedFolder(Runtime& runtime, Loop& loop, std::shared_ptr<Folder> folder, Duration patience);

    [[nodiscard]] const std::string& path() const override { return folder_->path(); }
    Result<std::vector<Entry>> list() override;
    Result<std::shared_ptr<ByteStore>> open(const std::string& name, Access access) override;
    // While the flash hangs, this succeeds, and the file goes once the flash answers.
    Result<> remove(const std::string& name) override;
    Result<std::shared_ptr<void>> take_turn() override;
    Result<bool> is_nested_with(const Copy& copy) override;

private:
    class Runner;
    class File;

    const std::shared_ptr<Folder> folder_;
    const std::shared_ptr<Runner> runner_;
};

}  // namespace vmfs::flash
