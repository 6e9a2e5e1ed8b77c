// SPDX-License-Identifier: GPL-2.0-or-later
// What the parts of one cache share. One mutex guards all their state, and is never held across
// I/O. A method that takes a Lock needs it held, and may drop it for a while.
#pragma once

#include "base/sync.h"
#include "flash/settings.h"
#include "flash/world.h"

namespace vmfs::flash {

using Lock = std::unique_lock<std::mutex>;

// Runs `job` with the lock dropped.
template <typename Function>
auto unlocked(Lock& lock, Function job) {
    lock.unlock();
    const Finally relock([&] { lock.lock(); });
    return job();
}

// Aligned buffers that are used again, because fresh pages are slow.
class BufferPool {
public:
    class Loan {
    public:
        Loan(BufferPool& pool, size_t size);
        Loan(Loan&&) = default;
        ~Loan();
        [[nodiscard]] Bytes bytes() const { return buffer_.bytes(0, size_); }
        [[nodiscard]] Bytes blocks(size_t first, size_t count) const {
            return buffer_.bytes(first * block_size, count * block_size);
        }

    private:
        BufferPool& pool_;
        Buffer buffer_;
        size_t size_;
    };

private:
    std::mutex mutex_;
    std::array<std::vector<Buffer>, 12> idle_;  // by the logarithm of their blocks
    size_t idle_bytes_ = 0;
};

struct Counters {
    uint64_t read_hits = 0;  // these four count blocks
    uint64_t read_misses = 0;
    uint64_t remote_hits = 0;
    uint64_t remote_misses = 0;
    uint64_t checksum_errors = 0;
    uint64_t logged_writes = 0;
    uint64_t delayed_writes = 0;
    uint64_t stalled_writes = 0;
    uint64_t destaged_writes = 0;  // requests to the disk, after merging
    uint64_t destaged_bytes = 0;
    uint64_t replayed_writes = 0;
};

class Context {
public:
    // Lasting tasks run on `loop`.
    Context(Runtime& its_runtime, Loop& its_loop, Settings its_settings, Home& its_home,
            Folder& its_folder, Network& its_network);

    // Starts a task that wait_for_tasks() waits for. The job is called with the lock held.
    void spawn(std::function<void(Lock&)> job);
    // The same on the caller's loop, for work that a request leaves behind.
    void spawn_here(std::function<void(Lock&)> job);
    void wait_for_tasks(Lock& lock);

    // For work on the disk or the vault that belongs to no request. While the cache is paused it
    // waits, unless a request is waiting too.
    Result<> on_disk(Lock& lock, const std::function<Result<>()>& job);
    void set_paused(bool paused);
    // Counts as a waiting request until the result dies, which must be with the lock held.
    [[nodiscard]] auto as_waiter() {
        waiters_++;
        unpaused_.notify_all();
        return Finally([this] { waiters_--; });
    }

    // Waits on `condition` until ready(). It fails after io_timeout without progress, or once the
    // disk keeps cancelling requests, as it does when the program is told to end.
    Result<> await(Lock& lock, Condition& condition, std::string_view what,
                   const std::function<bool()>& ready);
    // Waits until the disk's lock is surely ours.
    Result<> await_lease(Lock& lock);
    // Has the supervisor look at things again, and the supervisor's wait for that.
    void alert();
    void await_alert(Lock& lock, Instant until);
    [[nodiscard]] bool is_paused() const { return paused_; }
    [[nodiscard]] bool has_waiters() const { return waiters_ > 0; }

    Runtime& runtime;
    Loop& loop;
    const Settings settings;
    Home& home;
    Folder& folder;
    Network& network;
    BufferPool buffers;

    std::mutex mutex;
    Condition changed;              // the cache's state, or its room
    uint64_t progress = 0;          // goes up when the disk takes a write
    std::optional<Error> obstacle;  // why the disk does not, if known
    bool draining = false;          // it waits for the backlog to be empty
    Counters counters;

private:
    void start(Loop& where, bool is_work, std::function<void(Lock&)> job);
    void note_outcome(const Result<>& outcome);
    [[nodiscard]] Result<> check_not_cancelled() const;
    void probe_disk();

    Condition unpaused_;
    Condition idle_;
    Condition alerted_;
    bool is_alerted_ = false;
    bool paused_ = false;
    unsigned waiters_ = 0;
    unsigned tasks_ = 0;
    Instant first_cancelled_;  // of the latest run of requests that the disk has cancelled
    Instant last_cancelled_;
    std::optional<Error> cancellation_;
    bool is_probing_ = false;
};

}  // namespace vmfs::flash
