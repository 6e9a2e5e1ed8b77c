// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/coalescer.h"

#include "unit/test.h"

using namespace vmfs;

static Coalescer coalescer_after(Duration fastest, Duration typical) {
    Coalescer coalescer;
    coalescer.learn(fastest);
    for (int count = 0; count < 500; count++) coalescer.learn(typical);
    return coalescer;
}

TEST(answers_gather_while_commands_queue_in_the_target) {
    Coalescer coalescer = coalescer_after(50us, 500us);
    CHECK_EQ(coalescer.batch(16), 5U);
    CHECK(coalescer.longest_wait(16) > 500us && coalescer.longest_wait(16) <= 2ms);
    // One answer more or less does not cost a system call.
    CHECK_EQ(coalescer.batch(12), 5U);
    for (size_t in_flight = 64; in_flight > 0; in_flight--)
        CHECK(coalescer.batch(in_flight) <= std::max<size_t>(in_flight / 2, 1));
}

TEST(no_answer_waits_in_a_short_queue_for_a_target_that_keeps_up_or_at_a_low_rate) {
    const auto holds = [](Coalescer coalescer, size_t in_flight) {
        return coalescer.batch(in_flight) > 1 || coalescer.longest_wait(in_flight) > 0s;
    };
    CHECK(!holds(Coalescer(), 64));
    CHECK(!holds(coalescer_after(50us, 500us), 7));
    CHECK(!holds(coalescer_after(400us, 500us), 64));
    CHECK(!holds(coalescer_after(50us, 20ms), 64));
}

TEST(one_outage_does_not_lengthen_the_wait_for_answers_much) {
    Coalescer coalescer = coalescer_after(50us, 500us);
    coalescer.learn(30s);
    CHECK(coalescer.longest_wait(16) > 0s && coalescer.longest_wait(16) < 3ms);
}
