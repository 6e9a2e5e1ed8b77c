// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/sync.h"

#include <shared_mutex>

#include "base/standalone.h"
#include "sim/simulator.h"
#include "unit/test.h"

using namespace vmfs;

static void on_both_runtimes(const std::function<void(Runtime&)>& body) {
    sim::simulate(body);
    StandaloneRuntime standalone;
    standalone.run([&] { body(standalone); });
}

TEST(a_wait_ends_at_its_deadline_or_when_another_loop_sets_the_event) {
    on_both_runtimes([](Runtime& runtime) {
        Event event(runtime);
        const Instant until = runtime.now() + 2ms;
        CHECK(!event.wait(until));
        CHECK(runtime.now() >= until);
        const auto loop = runtime.start_loop("other");
        loop->spawn([&] { runtime.offload([&] { event.set(); }); });
        CHECK(event.wait());
    });
}

TEST(a_task_mutex_excludes_across_loops_and_waits) {
    on_both_runtimes([](Runtime& runtime) {
        TaskMutex mutex(runtime);
        int counter = 0;
        const auto add = [&] {
            for (int round = 0; round < 50; round++) {
                const std::unique_lock lock(mutex);
                const int seen = counter;
                runtime.sleep(10us);
                counter = seen + 1;
            }
        };
        {
            const auto first = runtime.start_loop("first");
            const auto second = runtime.start_loop("second");
            for (Loop* loop : {first.get(), second.get(), second.get()}) loop->spawn(add);
        }
        const std::shared_lock lock(mutex);
        CHECK_EQ(counter, 150);
    });
}

TEST(parallel_jobs_keep_to_their_width_and_stop_after_a_failure) {
    sim::simulate([](Runtime& runtime) {
        int running = 0;
        int most = 0;
        size_t started = 0;
        const auto result = for_each_parallel(runtime, 100, 4, [&](size_t index) -> Result<> {
            started++;
            most = std::max(most, ++running);
            runtime.sleep(1ms);
            running--;
            if (index == 9) return fail(Code::io, "job nine");
            return {};
        });
        CHECK_FAILS(result, Code::io, "job nine");
        CHECK_EQ(most, 4);
        CHECK_EQ(running, 0);
        CHECK(started <= 16);
    });
}
