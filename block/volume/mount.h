// SPDX-License-Identifier: GPL-2.0-or-later
// What all metadata work on one volume shares. It belongs to the volume's own loop,
// so none of that work needs a thread lock.
#pragma once

#include <list>

#include "cluster/member.h"
#include "cluster/watcher.h"
#include "lun/finder.h"
#include "lun/offloads.h"
#include "volume/layout.h"
#include "volume/ledger.h"
#include "volume/service.h"

namespace vmfs {

class FileLocks;
class Recovery;
class Steward;

struct SpaceAlert {
    bool is_low;
    uint64_t free_bytes;
    uint64_t total_bytes;
};

struct VolumeSettings {
    static constexpr uint64_t unlimited = UINT64_MAX;

    MemberName member;
    uint64_t mapping_cache_size = 64 * MiB;
    // These are called on the volume's own threads.
    std::function<void(const std::string&)> notify = {};  // why something is taking long
    Member::Listener on_lease = {};
    std::function<void(const SpaceAlert&)> on_space = {};
    LunFinder find_lun = {};

    // Bytes a second; 0 sends no UNMAP. Only an unlimited member finishes before it leaves.
    uint64_t unmap_rate = unlimited;
    // For a member that stays: it looks for growth, low space and others' unfinished UNMAPs, and
    // compacts its open files.
    bool is_resident = false;
    unsigned low_space_percent = 10;
    bool holds_briefly = false;  // others wait for its files, instead of being refused
    bool locks_plainly = false;  // never optimistically; for measurements
    Duration linger = 0s;        // how much longer than others it keeps its locks if it dies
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

// The records of one file, as the member's last commit left them. Nobody else can change them
// while that generation of the file's lock lasts.
struct KnownRecords {
    VolumeOffset lock = {};
    uint64_t generation = 0;
    std::vector<std::pair<VolumeOffset, Record>> records = {};
};

class Mount {
    std::optional<Ledger> ledger_;  // first, since the others have pins in it

public:
    Mount(Service& own_service, const Disk& volume_disk, Layout volume_layout,
          VolumeSettings own_settings);
    ~Mount();

    // Finds the further LUNs, and makes a copy readable. It comes before all other work.
    Result<> prepare();
    // Any thread may ask. A layout lasts as long as the mount, though it may no longer be the
    // latest.
    [[nodiscard]] const Layout& layout() const { return *layout_; }
    // Takes in any growth, and returns the latest layout. Any loop may call it.
    Result<const Layout*> refresh_layout();
    // An array's copy of a volume is only ever read.
    [[nodiscard]] bool is_copy() const { return is_copy_; }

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
    const Timing timing;
    const VolumeSettings settings;

    Watcher watcher;
    const std::unique_ptr<Recovery> recovery;
    const std::unique_ptr<FileLocks> file_locks;
    const std::unique_ptr<Steward> steward;
    Offloads offloads;
    TaskMutex journal_turn;
    KnownRecords known_records;
    std::array<std::optional<Seat>, all_resources.size()> allocation_cursors;
    VolumeCounters counters;

private:
    void reap_if_crowded();
    Result<> replay_in_memory();

    TaskMutex refreshing_;
    std::list<Layout> layouts_;
    std::atomic<const Layout*> layout_;
    const bool is_copy_;
    Overlay replayed_;  // of a copy: what its journals would write

    // Made here, on the opener's thread: QEMU's loops need its big lock for that.
    const std::unique_ptr<Loop> heartbeat_loop_;
    TaskMutex joining_;
    bool admitted_ = false;
    std::unique_ptr<Member> owned_member_;
    std::atomic<Member*> member_{nullptr};
};

}  // namespace vmfs
