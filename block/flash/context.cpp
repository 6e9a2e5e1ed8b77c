// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/context.h"

#include <bit>

#include "base/text.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

constexpr size_t most_idle_bytes = 16 * MiB;
// An array may abort a few commands, and go on.
constexpr int cancelled_ticks = 10;
constexpr int look_ticks = 5;

size_t size_class(size_t size) {
    return std::bit_width(divide_up(std::max<size_t>(size, 1), block_size) - 1);
}

}  // namespace

BufferPool::Loan::Loan(BufferPool& pool, size_t size) : pool_(pool), size_(size) {
    std::unique_lock lock(pool.mutex_);
    std::vector<Buffer>& idle = pool.idle_.at(size_class(size));
    if (idle.empty()) {
        lock.unlock();
        buffer_ = Buffer::uninitialized(block_size << size_class(size));
        return;
    }
    buffer_ = std::move(idle.back());
    idle.pop_back();
    pool.idle_bytes_ -= buffer_.size();
}

BufferPool::Loan::~Loan() {
    if (buffer_.size() == 0) return;
    const std::lock_guard lock(pool_.mutex_);
    if (pool_.idle_bytes_ >= most_idle_bytes) return;
    pool_.idle_bytes_ += buffer_.size();
    pool_.idle_.at(size_class(size_)).push_back(std::move(buffer_));
}

Context::Context(Runtime& its_runtime, Loop& its_loop, Settings its_settings, Home& its_home,
                 Folder& its_folder, Network& its_network)
    : runtime(its_runtime),
      loop(its_loop),
      settings(std::move(its_settings)),
      home(its_home),
      folder(its_folder),
      network(its_network),
      changed(runtime),
      unpaused_(runtime),
      idle_(runtime),
      alerted_(runtime) {}

void Context::start(Loop& where, bool is_work, std::function<void(Lock&)> job) {
    tasks_++;
    if (is_work) home.begin_work();
    where.spawn([this, is_work, work = std::move(job)]() mutable {
        Lock lock(mutex);
        work(lock);
        work = nullptr;
        if (is_work) home.end_work();
        if (--tasks_ == 0) idle_.notify_all();
    });
}

void Context::spawn(std::function<void(Lock&)> job) {
    start(loop, false, std::move(job));
}

void Context::spawn_here(std::function<void(Lock&)> job) {
    start(runtime.current_loop(), true, std::move(job));
}

void Context::wait_for_tasks(Lock& lock) {
    idle_.wait_for(lock, [&] { return tasks_ == 0; });
}

Result<> Context::on_disk(Lock& lock, const std::function<Result<>()>& job) {
    unpaused_.wait_for(lock, [&] { return !paused_ || waiters_ > 0; });
    home.begin_work();
    Result<> result;
    unlocked(lock, [&] { home.visit([&] { result = job(); }); });
    home.end_work();
    note_outcome(result);
    return result;
}

void Context::note_outcome(const Result<>& outcome) {
    if (!failed_with(outcome, Code::cancelled)) return cancellation_.reset();
    const Instant now = runtime.now();
    if (!cancellation_ || now - last_cancelled_ > cancelled_ticks * settings.tick)
        first_cancelled_ = now;
    last_cancelled_ = now;
    cancellation_ = outcome.error();
}

Result<> Context::check_not_cancelled() const {
    const Duration span = cancelled_ticks * settings.tick;
    if (cancellation_ && last_cancelled_ - first_cancelled_ >= span &&
        runtime.now() - last_cancelled_ <= span) {
        return Failure(*cancellation_);
    }
    return {};
}

// With nothing to destage, nothing else would find out whether the disk cancels requests.
void Context::probe_disk() {
    if (std::exchange(is_probing_, true)) return;
    spawn([this](Lock& lock) {
        const Buffer sector(512);
        (void)on_disk(lock, [&] { return home.disk().read(0, sector); });
        unlocked(lock, [&] { runtime.sleep(settings.tick); });
        is_probing_ = false;
    });
}

void Context::set_paused(bool paused) {
    paused_ = paused;
    unpaused_.notify_all();
}

Result<> Context::await(Lock& lock, Condition& condition, std::string_view what,
                        const std::function<bool()>& ready) {
    if (ready()) return {};
    const auto waiting = as_waiter();
    // A long sleep counts as a short one, so that a frozen process gets its chance afterwards.
    const Duration look = std::min(settings.io_timeout / 8, look_ticks * settings.tick);
    Duration waited{};
    for (uint64_t seen = progress; waited < settings.io_timeout;) {
        const Instant from = runtime.now();
        condition.wait(lock, from + look);
        if (ready()) return {};
        if (failed_with(home.check_lease(), Code::unreachable)) probe_disk();
        TRY(check_not_cancelled());
        waited += std::min(runtime.now() - from, look);
        if (std::exchange(seen, progress) != progress) waited = 0s;
    }
    RARE("a request gives up");
    // QEMU pauses a guest whose disk is full, so that cause is passed on.
    return fail(obstacle && obstacle->code == Code::no_space ? Code::no_space : Code::timed_out,
                "gave up after {} of waiting for {}{}", human_duration(settings.io_timeout), what,
                obstacle ? ": " + obstacle->message : "");
}

void Context::alert() {
    is_alerted_ = true;
    alerted_.notify_all();
}

void Context::await_alert(Lock& lock, Instant until) {
    alerted_.wait_for(
        lock, [&] { return is_alerted_; }, until);
    is_alerted_ = false;
}

Result<> Context::await_lease(Lock& lock) {
    if (breached(Breach::serve_without_lease)) return {};
    for (Duration waited{};; waited += settings.tick / 4) {
        auto lease = home.check_lease();
        if (!failed_with(lease, Code::unreachable) || waited >= settings.io_timeout) return lease;
        RARE("a request waits for the lease");
        TRY(check_not_cancelled());
        const auto waiting = as_waiter();
        probe_disk();
        unlocked(lock, [&] { runtime.sleep(settings.tick / 4); });
    }
}

}  // namespace vmfs::flash
