// SPDX-License-Identifier: GPL-2.0-or-later
// Transactions with optimistic locking (the VMFS paper, section 3.7).
//
// A transaction first only reads its locks, and works in memory. At commit it takes them
// all at once, each provided that it has not changed; then it writes new pages, the
// journal and the records in place, each durably, and unlocks. After repeated conflicts
// it takes its locks beforehand. It then waits only in order of address, and only for
// other transactions, so there is no deadlock.
#pragma once

#include <map>
#include <set>

#include "cluster/disk_lock.h"
#include "volume/mount.h"

namespace vmfs {

// The simulator lowers this, so that small jobs take many transactions too.
#ifdef VMFS_SIMULATION
inline size_t squeezed_transaction_size = SIZE_MAX;
#else
inline constexpr size_t squeezed_transaction_size = SIZE_MAX;
#endif

class Transaction {
public:
    using Body = std::function<Result<>(Transaction&)>;

    Mount& mount() { return mount_; }

    // Comes before any read of what the lock guards. Code::contended if it is taken.
    Result<> guard(VolumeOffset lock);
    // Reads the locks and records of neighbouring clusters, for guard() and read() to use. It
    // takes two commands, and none if it has the first already.
    Result<> read_ahead(VolumeOffset first_lock, size_t locks);
    // For a lock that the member already holds exclusively.
    void adopt(VolumeOffset lock, uint64_t generation);
    // For one that reads nothing outside its guards. If the adopted lock is the only one, the
    // next transaction under it need not read the same records again.
    void pass_on_records() { keeps_records_ = true; }
    [[nodiscard]] bool is_guarding(VolumeOffset lock) const { return guards_.contains(lock); }
    // Takes back guard(), for a lock under which nothing was changed or relied on.
    void unguard(VolumeOffset lock);

    // The pointers last as long as the transaction, or until the record is forgotten.
    Result<const Record*> read(VolumeOffset address, RecordType type);
    Result<> load_page(VolumeOffset page, RecordType type);
    Result<Record*> modify(VolumeOffset lock, VolumeOffset address, RecordType type);
    void replace(VolumeOffset lock, VolumeOffset address, const Record& record);

    // For resources that nothing refers to before this commits. They bypass the journal.
    void create(VolumeOffset address, const Record& record);
    void create_page(VolumeOffset page, RecordType type);
    void create_data(VolumeOffset address, Buffer data);
    // What a record that nothing refers to yet holds until its journaled change is in place.
    void prepare(VolumeOffset address, const Record& record);
    // For a page that is being freed: a replay must not write it.
    void forget_page(VolumeOffset page);

    // Work that needs the locks. It runs once they are taken, before anything is written.
    void while_locked(std::function<Result<>()> work) { work_ = std::move(work); }
    // Called once a replay would finish the transaction, before its records are in place.
    void on_journaled(Job listener) { on_journaled_ = std::move(listener); }
    void on_commit(std::function<void()> listener) { listeners_.push_back(std::move(listener)); }

    // Set by the first release of a resource. Nothing may be allocated after that, or new
    // contents could overwrite old ones that a crash would bring back into use.
    bool has_released = false;

    [[nodiscard]] bool has_changes() const { return journaled_ > 0; }
    // Whether one more step of a long job fits: a leaf's records, and a few around it.
    [[nodiscard]] bool has_room() const;

private:
    friend Result<> run_transaction(Mount& mount, const Body& body);

    enum class Hold { watched, acquired, adopted };
    struct Guard {
        Hold hold;
        Record image;
        DiskLock lock;
    };
    enum class State { clean, journaled, created };
    struct Entry {
        Record record;
        State state = State::clean;
        VolumeOffset lock = {};
    };

    explicit Transaction(Mount& mount) : mount_(mount), disk_(mount.disk) {}

    Result<std::optional<Guard>> look_at(VolumeOffset lock, bool& worth_waiting);
    std::optional<Guard> use_read_ahead(VolumeOffset lock);
    Result<> acquire_in_order(const std::set<VolumeOffset>& locks);
    Result<> take(const std::vector<Guard*>& guards);
    Result<> upgrade();
    Result<> validate();
    Result<> commit();
    Result<> write_out();
    void keep_records();
    Result<> unlock();
    void journal(Entry& entry, VolumeOffset lock);

    Mount& mount_;
    const Disk& disk_;
    std::map<VolumeOffset, Guard> guards_;
    std::set<VolumeOffset> needed_;  // every lock that it has asked for
    std::map<VolumeOffset, Entry> records_;
    std::map<VolumeOffset, std::pair<Record, Record>> ahead_;  // a lock, and then its record
    std::vector<std::pair<VolumeOffset, Buffer>> data_;
    std::vector<Record> prepared_;
    size_t journaled_ = 0;
    bool keeps_records_ = false;
    std::function<Result<>()> work_;
    Job on_journaled_;
    std::vector<std::function<void()>> listeners_;
};

// Runs `body` until it commits, or fails for a reason other than a conflict. The body may
// run many times, and may see a state that never was; such a run never counts.
Result<> run_transaction(Mount& mount, const Transaction::Body& body);

// Joins, and runs `work` once, with the latest layout. Members that want to join wait meanwhile.
Result<> with_volume_lock(Mount& mount, const std::function<Result<>()>& work);

}  // namespace vmfs
