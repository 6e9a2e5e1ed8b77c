// SPDX-License-Identifier: GPL-2.0-or-later
// What all metadata work on one volume shares. It belongs to the volume's own loop,
// so none of that work needs a thread lock.
#pragma once

#include "cluster/member.h"
#include "cluster/watcher.h"
#include "volume/ledger.h"
#include "volume/service.h"
#include "volume/system_file.h"

namespace vmfs {

class FileLocks;
class Recovery;

struct VolumeSettings {
    MemberName member;
    uint64_t mapping_cache_size = 64 * MiB;
    // Both are called on the volume's own threads.
    std::function<void(const std::string&)> notify = {};  // why something is taking long
    Member::Listener on_lease = {};
};

struct VolumeCounters {
    std::atomic<uint64_t> reads{0};
    std::atomic<uint64_t> writes{0};
    std::atomic<uint64_t> first_writes{0};
    std::atomic<uint64_t> flushes{0};
    std::atomic<uint64_t> mapping_misses{0};
    std::atomic<uint64_t> transactions{0};
    std::atomic<uint64_t> lock_conflicts{0};
    std::atomic<uint64_t> takeovers{0};
};

class Mount {
public:
    Mount(Service& own_service, const Disk& volume_disk, Layout volume_layout,
          VolumeSettings own_settings);
    ~Mount();

    // Becomes a member, unless it is one. Until then it only looks, and writes nothing.
    Result<> join();
    // Null before that. Any thread may ask.
    [[nodiscard]] Member* member() const { return member_; }
    [[nodiscard]] Tenure tenure() const {
        return member() != nullptr ? member()->tenure() : Tenure();
    }
    Ledger& ledger() { return *ledger_; }

    // For a failure that leaves it unknown what this member holds or has written.
    // Passes the result on, after giving up the slot so that another member recovers it.
    template <typename T>
    Result<T> vital(Result<T> result) {
        if (!result) member()->abandon(result.error());
        return result;
    }

    void notify(const std::string& message) const;

    Service& service;
    Runtime& runtime;
    const Disk disk;
    const Layout layout;
    const Timing timing;
    const VolumeSettings settings;

    Watcher watcher;
    const std::unique_ptr<Recovery> recovery;
    const std::unique_ptr<FileLocks> file_locks;
    TaskMutex journal_turn;
    std::array<std::optional<uint64_t>, all_resources.size()> allocation_cursors;
    VolumeCounters counters;

private:
    void reap_if_crowded();

    // Made here, on the opener's thread: QEMU's loops need its big lock for that.
    const std::unique_ptr<Loop> heartbeat_loop_;
    TaskMutex joining_;
    bool admitted_ = false;
    std::unique_ptr<Member> owned_member_;
    std::atomic<Member*> member_{nullptr};
    std::optional<Ledger> ledger_;
};

}  // namespace vmfs
