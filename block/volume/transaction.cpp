// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/transaction.h"

#include "base/safety.h"
#include "cluster/critical_section.h"
#include "volume/journal.h"
#include "volume/recovery.h"

namespace vmfs {
namespace {

constexpr int optimistic_attempts = 2;

Failure conflict() {
    return fail(Code::contended, "another member holds a lock");
}

void back_off(Mount& mount, int attempt) {
    const Duration wait = 250us * (1 << std::min(attempt, 12));
    mount.runtime.sleep(mount.runtime.jittered(std::min(wait, mount.timing.poll() / 4)));
}

}  // namespace

// Returns the lock if it could be taken now.
Result<std::optional<Transaction::Guard>> Transaction::look_at(VolumeOffset address,
                                                               bool& worth_waiting) {
    const Record image = TRY(disk_.read(address, DiskLock::type));
    const DiskLock lock = TRY(decode<DiskLock>(image));
    worth_waiting = lock.purpose == LockPurpose::transaction;
    // The members of a copy are on the original.
    if (mount_.is_copy()) return Guard{Hold::watched, image, lock};
    bool available = lock.mode == LockMode::free && !lock.hand_over;
    if (lock.mode == LockMode::exclusive && lock.owner != mount_.tenure()) {
        available = TRY(mount_.recovery->settle(lock.owner));
        if (available) RARE("a transaction breaks a dead member's lock");
    }
    if (!available) return std::nullopt;
    return Guard{Hold::watched, image, lock};
}

Result<> Transaction::read_ahead(VolumeOffset first_lock, size_t locks) {
    if (ahead_.contains(first_lock)) return {};
    // A command reads its sectors in no order, and a record must be read after its lock.
    const auto earlier = TRY(disk_.read_raw(first_lock, 2 * locks));
    const auto later = TRY(disk_.read_raw(first_lock, 2 * locks));
    for (size_t at = 0; at < later.size(); at += 2)
        ahead_[disk_.after(first_lock, at)] = {earlier[at], later[at + 1]};
    return {};
}

// Nothing, unless the lock was plainly free and both were read whole.
std::optional<Transaction::Guard> Transaction::use_read_ahead(VolumeOffset address) {
    const auto pair = ahead_.extract(address);
    if (!pair) return std::nullopt;
    const auto& [image, record] = pair.mapped();
    const auto lock = decode<DiskLock>(image);
    if (!disk_.verify(image, DiskLock::type, address) || !lock || lock->mode != LockMode::free ||
        !disk_.verify(record, Cluster::type, disk_.after(address, 1)))
        return std::nullopt;
    RARE("a cluster was read ahead");
    records_.try_emplace(record.address(), Entry{record});
    return Guard{Hold::watched, image, *lock};
}

Result<> Transaction::guard(VolumeOffset lock) {
    needed_.insert(lock);
    if (guards_.contains(lock)) return {};
    bool worth_waiting = false;
    auto found = use_read_ahead(lock);
    if (!found) found = TRY(look_at(lock, worth_waiting));
    if (!found) return conflict();
    Guard& guard = guards_.emplace(lock, *found).first->second;
    return mount_.settings.locks_plainly && mount_.member() != nullptr ? take({&guard})
                                                                       : Result<>();
}

void Transaction::adopt(VolumeOffset lock, uint64_t generation) {
    guards_.insert_or_assign(lock, Guard{Hold::adopted, {}, {.generation = generation}});
    const KnownRecords& known = mount_.known_records;
    if (known.lock != lock || known.generation != generation) return;
    for (const auto& [address, record] : known.records)
        records_.try_emplace(address, Entry{record});
}

void Transaction::keep_records() {
    constexpr size_t most_kept = size_t{4} * records_per_page;
    if (!keeps_records_ || guards_.size() != 1 || records_.size() > most_kept) return;
    const auto& [lock, guard] = *guards_.begin();
    KnownRecords& known = mount_.known_records = {lock, guard.lock.generation};
    known.records.reserve(records_.size());
    for (const auto& [address, entry] : records_) known.records.emplace_back(address, entry.record);
}

void Transaction::unguard(VolumeOffset lock) {
    needed_.erase(lock);
    const auto found = guards_.find(lock);
    if (found == guards_.end() || found->second.hold != Hold::watched) return;
    guards_.erase(found);
    records_.erase(disk_.after(lock, 1));
}

Result<const Record*> Transaction::read(VolumeOffset address, RecordType type) {
    auto known = records_.find(address);
    if (known == records_.end())
        known = records_.emplace(address, Entry{TRY(disk_.read(address, type))}).first;
    if (!known->second.record.is(type)) {
        return fail(Code::corrupt, "the record at byte {} is in use as two things", address.value);
    }
    return &known->second.record;
}

Result<> Transaction::load_page(VolumeOffset page, RecordType type) {
    if (records_.contains(page) && records_.contains(disk_.after(page, records_per_page - 1)))
        return {};
    for (const Record& record : TRY(disk_.read(page, type, records_per_page))) {
        records_.try_emplace(record.address(), Entry{record});
    }
    return {};
}

void Transaction::journal(Entry& entry, VolumeOffset lock) {
    INVARIANT(guards_.contains(lock));
    if (entry.state != State::clean) return;
    entry.state = State::journaled;
    entry.lock = lock;
    journaled_++;
}

Result<Record*> Transaction::modify(VolumeOffset lock, VolumeOffset address, RecordType type) {
    TRY(read(address, type));
    Entry& entry = records_.at(address);
    journal(entry, lock);
    return &entry.record;
}

void Transaction::replace(VolumeOffset lock, VolumeOffset address, const Record& record) {
    Entry& entry = records_[address];
    entry.record = record;
    journal(entry, lock);
}

void Transaction::create(VolumeOffset address, const Record& record) {
    Entry& entry = records_[address];
    if (entry.state == State::journaled) journaled_--;
    entry = {record, State::created};
}

void Transaction::create_page(VolumeOffset page, RecordType type) {
    for (uint32_t index = 0; index < records_per_page; index++)
        create(disk_.after(page, index), Record(type));
}

void Transaction::create_data(VolumeOffset address, Buffer data) {
    data_.emplace_back(address, std::move(data));
}

void Transaction::prepare(VolumeOffset address, const Record& record) {
    prepared_.push_back(disk_.sealed(record, address));
}

void Transaction::forget_page(VolumeOffset page) {
    for (uint32_t index = 0; index < records_per_page; index++) {
        const auto entry = records_.extract(disk_.after(page, index));
        if (entry && entry.mapped().state == State::journaled) journaled_--;
    }
}

bool Transaction::has_room() const {
    constexpr size_t one_step = size_t{2} * records_per_page;
    constexpr size_t most_locks = 48;  // they are written one at a time under a reservation
    constexpr size_t most_bytes = 4 * MiB;
    if (journaled_ >= squeezed_transaction_size) return false;
    return journaled_ + one_step <= journal_capacity(mount_.layout().superblock) &&
           needed_.size() < most_locks && records_.size() * disk_.stride() < most_bytes;
}

// Fails with Code::contended if any was not taken. unlock() undoes those that were.
Result<> Transaction::take(const std::vector<Guard*>& guards) {
    std::vector<Swap> swaps;
    for (Guard* guard : guards) {
        guard->lock.take(mount_.tenure(), LockPurpose::transaction);
        swaps.push_back(swap_to(disk_, guard->image, guard->lock));
    }
    TRY(mount_.vital(swap_records(disk_, swaps)));
    size_t taken = 0;
    for (size_t index = 0; index < swaps.size(); index++) {
        if (!swaps[index].done) continue;
        guards[index]->hold = Hold::acquired;
        guards[index]->image = swaps[index].replacement;
        taken++;
    }
    if (taken == swaps.size()) return {};
    if (taken > 0) RARE("a partial upgrade is undone");
    return conflict();
}

Result<> Transaction::upgrade() {
    std::vector<Guard*> watched;
    for (auto& [address, guard] : guards_) {
        if (guard.hold == Hold::watched) watched.push_back(&guard);
    }
    return take(watched);
}

Result<> Transaction::acquire_in_order(const std::set<VolumeOffset>& locks) {
    RARE("a transaction falls back to plain locking");
    for (const VolumeOffset address : locks) {
        bool worth_waiting = true;
        for (int attempt = 0; worth_waiting; attempt++) {
            auto found = look_at(address, worth_waiting);
            if (failed_with(found, Code::corrupt)) break;  // the body finds out if it matters
            if (auto guard = TRY(std::move(found))) {
                auto taken = take({&*guard});
                if (taken) guards_.emplace(address, *guard);
                if (taken) break;
                if (taken.error().code != Code::contended) return taken;
                worth_waiting = true;
            }
            if (worth_waiting) back_off(mount_, attempt);
        }
    }
    return {};
}

// Whether all that it read without locks was one consistent state.
Result<> Transaction::validate() {
    for (const auto& [address, guard] : guards_) {
        if (guard.hold != Hold::watched) continue;
        if (TRY(disk_.read_raw(address, 1)).front() != guard.image) return conflict();
    }
    return {};
}

Result<> Transaction::write_out() {
    std::vector<Record> created = prepared_;
    std::vector<Record> changed;
    std::vector<JournalEntry> entries;
    for (const auto& [address, entry] : records_) {
        if (entry.state == State::clean) continue;
        const Record sealed = disk_.sealed(entry.record, address);
        (entry.state == State::created ? created : changed).push_back(sealed);
        if (entry.state == State::journaled)
            entries.push_back({entry.lock, guards_.at(entry.lock).lock.generation, sealed});
    }
    std::vector<DataWrite> data;
    for (const auto& [address, buffer] : data_) data.push_back({address, buffer.bytes()});
    if (on_journaled_ && sabotaged(Sabotage::answer_before_journal)) on_journaled_();
    TRY(disk_.write(created, data));

    const std::unique_lock turn(mount_.journal_turn);
    if (!sabotaged(Sabotage::skip_journal)) {
        const Superblock& superblock = mount_.layout().superblock;
        auto written = write_journal(disk_, superblock, mount_.tenure(), entries);
        // A full pool fails the transaction if nothing was committed, and is waited out if it was.
        if (failed_with(written, Code::no_space)) {
            RARE("the array has no space for the journal");
            if (!TRY(mount_.vital(journal_holds(disk_, superblock, mount_.tenure(), entries))))
                return written;
            written = write_journal(disk_.insisting(), superblock, mount_.tenure(), entries);
        }
        TRY(mount_.vital(std::move(written)));
    }
    if (on_journaled_) on_journaled_();
    if (sabotaged(Sabotage::unlock_before_durable)) TRY(unlock());
    return mount_.vital(disk_.insisting().write(changed));
}

Result<> Transaction::commit() {
    if (journaled_ == 0 && !work_) return validate();
    TRY(upgrade());
    if (work_) TRY(work_());
    if (journaled_ == 0) return {};
    mount_.known_records = {};
    TRY(write_out());
    keep_records();
    mount_.counters.transactions++;
    for (const auto& listener : listeners_) listener();
    return {};
}

Result<> Transaction::unlock() {
    std::vector<Swap> swaps;
    for (auto& [address, guard] : guards_) {
        if (guard.hold != Hold::acquired) continue;
        guard.hold = Hold::watched;
        guard.lock.set_free();
        swaps.push_back(swap_to(disk_, guard.image, guard.lock));
    }
    // One that is not reported done has been taken by somebody else since.
    return swaps.empty() ? Result<>() : mount_.vital(swap_all(disk_, swaps));
}

Result<> run_transaction(Mount& mount, const Transaction::Body& body) {
    std::set<VolumeOffset> needed;
    for (int attempt = 0;; attempt++) {
        const Layout& layout = mount.layout();
        Transaction transaction(mount);
        Result<> result;
        if (attempt >= optimistic_attempts && mount.member() != nullptr)
            result = transaction.acquire_in_order(needed);
        if (result) result = body(transaction);
        if (result) {
            result = transaction.commit();
        } else if (result.error().code != Code::contended) {
            if (auto valid = transaction.validate(); !valid) result = std::move(valid);
        }
        TRY(transaction.unlock());
        // A pointer into space that the volume has just gained looks like damage.
        if (failed_with(result, Code::corrupt) && &layout != TRY(mount.refresh_layout())) continue;
        if (!failed_with(result, Code::contended)) {
            mount.service.note_progress();
            return result;
        }
        mount.counters.lock_conflicts++;
        needed = std::move(transaction.needed_);
        back_off(mount, attempt);
    }
}

Result<> with_volume_lock(Mount& mount, const std::function<Result<>()>& work) {
    TRY(mount.join());
    Result<> outcome;
    TRY(run_transaction(mount, [&](Transaction& transaction) {
        transaction.while_locked([&] {
            // Other work goes on with the layout that it knows if the superblock is damaged.
            outcome = mount.disk.read<Superblock>(primary_area)
                          .and_then([&](const Superblock&) { return mount.refresh_layout(); })
                          .and_then([&](const Layout*) { return work(); });
            return Result<>();
        });
        return transaction.guard(mount.layout().superblock.volume_lock());
    }));
    return outcome;
}

}  // namespace vmfs
