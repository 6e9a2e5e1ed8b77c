// SPDX-License-Identifier: GPL-2.0-or-later
// What the simulator's seeds do not judge: how well the cache does its job.
#include <cmath>

#include "unit/flash/rig.h"

namespace vmfs::flash::sim {

void violation(const std::string& what) {
    test::fail_test(what, __FILE__, __LINE__);
}

namespace {

Settings roomy(Site& site, uint32_t segments, uint32_t segment_slots = 8) {
    Settings settings = site.settings_for(site.hosts[0]);
    settings.segment_slots = segment_slots;
    settings.size = settings.size_of(segments);
    return settings;
}

TEST(neighbours_reach_the_disk_as_one_write) {
    with_site(1, MiB, [](Site& site) {
        Vm& vm = start_vm(site, roomy(site, 64));
        vm.cache->pause(true);
        // Two streams, one of them backwards.
        for (uint32_t step = 0; step < 3; step++) {
            write_block(vm, step, 1 + step);
            write_block(vm, 100 - step, 11 + step);
        }
        MUST(vm.close());
        CHECK_EQ(site.lun.writes, 2);
        CHECK_EQ(site.lun.durable[2 * size_t{8}], 3);
        CHECK_EQ(site.lun.durable[98 * size_t{8}], 13);
    });
}

TEST(neighbours_are_not_merged_across_a_flush) {
    with_site(1, MiB, [](Site& site) {
        Vm& vm = start_vm(site, roomy(site, 64));
        vm.cache->pause(true);
        for (uint32_t block = 0; block < 5; block++) write_block(vm, block, 1, Durability::forced);
        CHECK_EQ(site.lun.writes, 0);
        MUST(vm.close());
        CHECK_EQ(site.lun.writes, 5);
    });
}

TEST(a_long_burst_slows_to_the_disk_without_a_stall) {
    for (const auto limit : {&Settings::max_dirty, &Settings::max_dirty_writes}) {
        with_site(1, 8 * MiB, [&](Site& site) {
            Settings settings = roomy(site, 64, 32);
            settings.*limit = limit == &Settings::max_dirty ? 256 * block_size : 256;
            Vm& vm = start_vm(site, settings);
            Duration longest{};
            for (uint32_t step = 0; step < 2000; step++) {
                const Duration start = site.simulator.elapsed();
                write_block(vm, step * 7 % 2048, 1, Durability::forced);
                longest = std::max(longest, site.simulator.elapsed() - start);
                if (step == 100) CHECK(longest < 1ms);
                CHECK(vm.cache->status().dirty_writes <= 256);
            }
            const Counters counters = vm.cache->status().counters;
            CHECK(counters.delayed_writes > 1000);
            CHECK_EQ(counters.stalled_writes, 0);
            CHECK(longest < 4 * (site.lun.latency * 3 / 2));
        });
    }
}

TEST(forced_writes_that_are_throttled_side_by_side_are_destaged_side_by_side) {
    with_site(1, 8 * MiB, [](Site& site) {
        constexpr size_t depth = 16;
        constexpr int each = 120;
        Settings settings = roomy(site, 64, 32);
        settings.max_dirty_writes = 128;
        settings.destage_batch = 64;
        Vm& vm = start_vm(site, settings);
        const Duration start = site.simulator.elapsed();
        MUST(for_each_parallel(site.director, depth, depth, [&](size_t writer) -> Result<> {
            for (size_t step = 0; step < each; step++)
                write_block(vm, (step * depth + writer) * 7 % 2048, 1, Durability::forced);
            return {};
        }));
        CHECK(vm.cache->status().counters.delayed_writes > depth * each / 2);
        CHECK(site.simulator.elapsed() - start < 2 * each * site.lun.latency);
    });
}

TEST(dirty_data_is_kept_to_what_can_be_destaged_in_time) {
    with_site(1, 8 * MiB, [](Site& site) {
        Settings settings = roomy(site, 256, 32);
        settings.max_dirty_writes = 100'000;
        settings.destage_batch = 4;
        settings.max_destage = 300ms;
        Vm& vm = start_vm(site, settings);
        for (uint32_t step = 0; step < 1500; step++)
            write_block(vm, step * 7 % 2048, 1, Durability::forced);
        const Duration start = site.simulator.elapsed();
        MUST(vm.close());
        const Duration took = site.simulator.elapsed() - start;
        CHECK(took > 150ms && took < 350ms);
    });
}

// Block numbers whose popularity falls off as in Zipf's law, with a scan mixed in.
TEST(eviction_keeps_at_least_what_lru_would) {
    constexpr uint64_t disk_blocks = 8192;
    with_site(1, disk_blocks * block_size, [](Site& site) {
        Settings settings = roomy(site, 128);
        settings.policy = Policy::write_through;
        Vm& vm = start_vm(site, settings);
        std::vector<uint64_t> lru;
        uint64_t lru_hits = 0;
        for (uint64_t step = 0; step < 20'000; step++) {
            const double share = static_cast<double>(site.simulator.random().below(1000)) / 1000;
            const auto popular = static_cast<uint64_t>(std::pow(disk_blocks / 2, share));
            const uint64_t block = step % 4 == 0 ? disk_blocks - 1 - step / 4 % 4096 : popular;
            read_block(vm, block);
            lru_hits += std::erase(lru, block);
            lru.insert(lru.begin(), block);
            if (lru.size() > size_t{128} * 8) lru.pop_back();
        }
        CHECK(lru_hits > 5000);
        CHECK(vm.cache->status().counters.read_hits >= lru_hits);
    });
}

TEST(a_full_index_and_backlog_take_half_a_percent_of_the_cache) {
    Settings settings{.size = GiB};
    MUST(settings.complete());
    const BlockIndex index(settings.segments_in(settings.size) * settings.segment_slots);
    Patches patches;
    patches.add({0, 1});
    for (const uint64_t each_write : {sizeof(Change), (sizeof(Change) + patches.memory()) / 5})
        CHECK(index.memory() + settings.max_dirty_writes * each_write < settings.size / 200);
}

TEST(a_replay_that_was_cut_short_is_finished_from_where_it_began) {
    with_site(1, MiB, [](Site& site) {
        site.kill(*site.hosts[0].daemon);
        Vm& vm = start_vm(site, roomy(site, 64));
        write_block(vm, 0, 1, Durability::forced);
        write_block(vm, 0, 2, Durability::forced);
        site.director.sleep(50ms);
        site.kill(vm.program);
        // As a replay of a copy with no checkpoint leaves things, if it dies after one write.
        site.lun.vault->checkpoint = 0;
        site.lun.vault->rewound = true;
        std::fill_n(site.lun.current.begin(), 8, 1);
        CHECK_EQ(read_block(start_vm(site, roomy(site, 64)), 0), 2);
    });
}

TEST(a_loss_that_the_disk_cannot_record_yet_is_still_told_and_stands) {
    with_site(1, MiB, [](Site& site) {
        Settings settings = roomy(site, 64);
        settings.destage_batch = 1;
        Vm& vm = start_vm(site, settings);
        vm.cache->pause(true);
        // The destager has the first of them in memory.
        for (uint32_t block = 0; block < 3; block++) write_block(vm, block, 1, Durability::forced);
        site.hosts[0].flash_broken = true;
        vm.cache->pause(false);
        site.director.sleep(200ms);
        CHECK(vm.cache->status().state == State::stuck);

        site.hosts[0].lacks_lun = true;
        const auto loss = vm.cache->accept_loss();
        CHECK(!loss && loss.error().message.starts_with("8 KiB in 2 writes are given up"));
        CHECK(site.lun.vault->dirty());
        site.hosts[0].lacks_lun = false;
        site.director.sleep(200ms);
        CHECK(!site.lun.vault->dirty());
    });
}

TEST(a_guest_in_write_back_rides_out_two_minutes_without_the_lun) {
    with_site(1, MiB, [](Site& site) {
        Settings settings = roomy(site, 64);
        settings.io_timeout = Settings().io_timeout;
        Vm& vm = start_vm(site, settings);
        write_block(vm, 0, 1, Durability::forced);
        site.hosts[0].lacks_lun = true;
        site.simulator.after(125s, [&] { site.hosts[0].lacks_lun = false; });
        site.director.sleep(1s);
        write_block(vm, 1, 2, Durability::forced);
        CHECK(site.simulator.elapsed() > 125s);
        CHECK_EQ(read_block(vm, 0), 1);
    });
}

TEST(nothing_waits_for_the_lease_once_the_disk_cancels_every_request) {
    for (const Policy policy : {Policy::write_through, Policy::write_back}) {
        with_site(1, MiB, [&](Site& site) {
            Settings settings = roomy(site, 64);
            settings.policy = policy;
            settings.io_timeout = 180s;
            Vm& vm = start_vm(site, settings);
            site.hosts[0].lacks_lun = true;
            site.simulator.after(2s, [&] { site.lun.cancels_requests = true; });
            site.director.sleep(1s);
            CHECK_FAILS(vm.cache->read(0, Buffer(block_size)), Code::cancelled, "cancelled");
            CHECK_EQ(vm.close().has_value(), policy == Policy::write_through);
            CHECK(site.simulator.elapsed() < 4s);
        });
    }
}

TEST(a_process_that_was_frozen_does_not_take_its_flash_for_hung) {
    with_site(1, MiB, [](Site& site) {
        Settings settings = roomy(site, 64);
        settings.flash_timeout = 100ms;
        Vm& vm = start_vm(site, settings);
        site.hosts[0].flash_hangs_until = site.simulator.elapsed() + 140ms;
        site.simulator.after(10ms, [&] { vm.program.freeze(120ms); });
        MUST(vm.run([&]() -> Result<> {
            write_block(vm, 0, 1, Durability::forced);
            return {};
        }));
        CHECK(vm.cache->status().in_force == Policy::write_back);
    });
}

TEST(an_owner_that_has_lost_its_flash_and_its_lun_lets_its_peer_replay) {
    with_site(2, MiB, [](Site& site) {
        Settings settings = roomy(site, 64);
        settings.peers = 1;
        Vm& vm = start_vm(site, settings);
        vm.cache->pause(true);
        for (uint32_t block = 0; block < 5; block++) write_block(vm, block, 1, Durability::forced);
        site.hosts[0].flash_broken = site.hosts[0].lacks_lun = true;
        vm.cache->pause(false);
        site.director.sleep(5s);
        CHECK(!site.lun.vault->dirty());
        CHECK_EQ(site.lun.durable[4 * size_t{8}], 1);
    });
}

TEST(a_snapshot_with_a_dirty_vault_has_every_write_from_before_write_back) {
    with_site(1, MiB, [](Site& site) {
        Settings settings = roomy(site, 64);
        settings.policy = Policy::write_through;
        Vm& vm = start_vm(site, settings);
        // The simulated LUN makes one write in four durable at once.
        for (uint32_t block = 0; block < 16; block++) write_block(vm, block, 1);
        CHECK(site.lun.durable != site.lun.current);
        MUST(vm.cache->set_policy(Policy::write_back, std::nullopt));
        while (!site.lun.vault->dirty()) site.director.sleep(10us);
        CHECK(site.lun.durable == site.lun.current);
    });
}

TEST(a_flush_waits_for_the_disk_once_a_peer_is_gone) {
    with_site(2, MiB, [](Site& site) {
        Settings settings = roomy(site, 64);
        settings.peers = 1;
        Vm& vm = start_vm(site, settings);
        write_block(vm, 0, 1, Durability::forced);
        CHECK_EQ(site.lun.durable[0], 0);
        site.hosts[1].lacks_network = true;
        write_block(vm, 0, 2, Durability::forced);
        CHECK_EQ(site.lun.durable[0], 2);
        CHECK(!site.lun.vault->dirty());
    });
}

}  // namespace
}  // namespace vmfs::flash::sim
