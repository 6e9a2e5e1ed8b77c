// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/service.h"

namespace vmfs {

void Service::spawn(Job job) {
    const std::lock_guard lock(mutex_);
    jobs_++;
    loop_.spawn([this, work = std::move(job)]() mutable {
        work();
        work = nullptr;
        const std::lock_guard ending(mutex_);
        if (--jobs_ == 0) idle_.notify_all();
    });
}

bool Service::await(Wait wait, const std::function<bool(Instant)>& done) {
    Duration budget = lun_.bounded().patience;
    if (wait <= Wait::moment) budget = !lun_.lease().valid() ? 0s : wait == Wait::glance ? 1s : 3s;
    if (wait >= Wait::takeover) budget += 2 * takeover_;
    while (true) {
        const uint64_t progress = progress_;
        const uint64_t lingering = lingering_;
        Patience patience(lun_.runtime(), budget, lun_.timing().tick);
        do {
            if (done(patience.next_look())) return true;
            // An outage ends every wait. A job that fails at once still gets to say why.
            if (lun_.bounded().patience == 0s || !lun_.check_present())
                return done(lun_.runtime().now() + 50ms);
        } while (!patience.exhausted());
        const bool goes_on = (wait >= Wait::takeover && lingering != lingering_) ||
                             (wait == Wait::progress && progress != progress_);
        if (!goes_on) return false;
    }
}

Result<> Service::run(Wait wait, Job job) {
    const auto ended = std::make_shared<Event>(lun_.runtime());
    spawn([ended, work = std::move(job)]() mutable {
        work();
        work = nullptr;
        ended->set();
    });
    return await_answer(wait, *ended);
}

Result<> Service::call_for_early_answer(Wait wait, std::function<Result<>(const Job&)> job) {
    const auto answered = std::make_shared<Event>(lun_.runtime());
    const auto result = std::make_shared<Result<>>();
    spawn([answered, result, work = std::move(job)] {
        auto outcome = work([&] { answered->set(); });
        if (answered->is_set()) return;
        *result = std::move(outcome);
        answered->set();
    });
    TRY(await_answer(wait, *answered));
    return *result;
}

Result<> Service::await_answer(Wait wait, Event& answered) {
    if (await(wait, [&](Instant until) { return answered.wait(until); })) return {};
    TRY(lun_.lease().not_revoked());
    TRY(lun_.check_present());
    if (const auto valid = lun_.lease().check(); !valid)
        return fail(valid.error().code, "{}; the operation may still complete",
                    valid.error().message);
    return fail(
        Code::timed_out,
        "{} does not answer, or another member keeps a lock; the operation may still complete",
        lun_.name());
}

bool Service::drain(Wait wait) {
    return await(wait, [&](Instant until) {
        std::unique_lock lock(mutex_);
        return idle_.wait_for(
            lock, [&] { return jobs_ == 0; }, until);
    });
}

void Service::drain() {
    std::unique_lock lock(mutex_);
    idle_.wait_for(lock, [&] { return jobs_ == 0; });
}

}  // namespace vmfs
