// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/cache.h"
#include "flash/host/config.h"
#include "flash/host/socket.h"
#include "unit/flash/rig.h"

namespace vmfs::flash::sim {
namespace {

TEST(the_index_tells_blocks_apart_by_all_38_bits) {
    BlockIndex index(4);
    const uint64_t last = BlockIndex::most_disk_size / block_size - 1;
    index.insert(last, 0);
    index.insert(last & UINT32_MAX, 1);
    for (int read = 0; read < 5; read++) index.use(0);
    CHECK(index.find(last) == 0U && index.uses(0) == 3 && index.block_in(0) == last);
    index.insert(last, 2);
    CHECK(!index.block_in(0) && index.uses(2) == 3);
    index.erase(0, last);
    CHECK(index.blocks() == 1 && index.find(last) == 2U);
}

TEST(a_patch_splits_the_one_that_it_lands_in) {
    Patches patches;
    patches.add({0, 100, 1});
    patches.add({40, 60, 2});
    std::string found;
    for (const Patch& patch : patches.within(10, 90))
        found += fmt::format("{}-{}:{} ", patch.offset, patch.end, patch.serial);
    CHECK_EQ(found, "10-40:1 40-60:2 60-90:1 ");
}

TEST(each_of_the_three_triggers_delays_by_one_to_four_latencies) {
    Settings settings{.max_dirty = 4000, .max_dirty_writes = 4000, .max_destage = 4000ms};
    for (const auto& [part, wanted] :
         {std::pair(2999U, 0ms), {3000, 2ms}, {3500, 5ms}, {9000, 8ms}}) {
        for (const Load& load : {Load{part}, Load{1, part}, Load{100, 1, part * 1ms}})
            CHECK(delay_for(pressure_of(load, settings), 2ms) == wanted);
    }
}

TEST(a_delay_lasts_until_the_pressure_is_under_a_half) {
    CHECK(delay_for(0.5, 2ms, true) == 2ms);
    CHECK(delay_for(0.49, 2ms, true) == 0ms);
}

TEST(what_one_does_not_want_is_shared_among_the_rest) {
    CHECK(divide_fairly(100, {80, 10, 80}) == std::vector<uint64_t>{45, 10, 45});
    CHECK(divide_fairly(100, {20, 30}) == std::vector<uint64_t>{20, 30});
}

TEST(peers_are_spread_over_domains_and_never_include_this_host) {
    Settings settings;
    settings.host = {
        "a", "one", "a", 0, {{"a", "one"}, {"b", "one"}, {"c", "two"}, {"d", "two"}, {"e", ""}}};
    std::set<std::string> first_choices;
    for (uint64_t seed = 0; seed < 50; seed++) {
        first_choices.insert(rank_candidates(settings, {}, seed << 32).front().address);
        CHECK_EQ(rank_candidates(settings, {{"c", "two"}}, seed).front().address, "e");
    }
    CHECK(first_choices == std::set<std::string>{"c", "d", "e"});
}

TEST(a_configuration_reads_the_same_however_it_was_saved) {
    const std::string plain =
        "# caf\xc3\xa9\n[host]\nname = k\xc3\xa9\ndir-size = 1.5G\ntls-key = key\n"
        "[peer]\naddress = [::1]:7\n[peer]\naddress=b\ndomain=\"rack 2\"";
    std::string windows = "\xef\xbb\xbf";
    std::string legacy;
    std::string wide = "\xff\xfe";
    for (const char each : plain) {
        windows += each == '\n' ? " \r\n\t" : std::string(1, each);
        if (each == '\xc3') continue;
        legacy += each == '\xa9' ? '\xe9' : each;
        wide += {legacy.back(), '\0'};
    }
    for (const std::string& text : {plain, windows, legacy, wide}) {
        const Config config = MUST(Config::parse(text, "/etc"));
        CHECK_EQ(config.host.name, "k\xc3\xa9");
        CHECK_EQ(config.host.folder_size, 1536 * MiB);
        CHECK_EQ(config.tls.key, "/etc/key");
        CHECK_EQ(MUST(split_address(config.host.candidates.at(0).address)).host, "::1");
        CHECK_EQ(config.host.candidates.at(1).domain, "rack 2");
    }
    CHECK_FAILS(Config::parse("[host]\nname=a\nname=b", "/"), Code::invalid, "line 3: this key");
    CHECK_FAILS(Config::parse("name=a", "/"), Code::invalid, "[host] must come first");
    CHECK_FAILS(Config::parse("[peer]\ndomain=x", "/"), Code::invalid, "has no address");
    CHECK_FAILS(Config::parse("[peer]\naddress=::1", "/"), Code::invalid, "not an address");
}

Result<std::shared_ptr<PeerLink>> ask_for_replica(Site& site, Context& context, uint64_t size) {
    const Label label{context.runtime.random(), true, {site.lun.vault->generation.disk, 9, 9}, 8};
    return PeerLink::dial(context, "h1", {Verb::create, size}, label.encode());
}

TEST(a_client_cannot_write_outside_its_replica_or_store_more_than_the_limit) {
    with_site(2, MiB, [](Site& site) {
        Vm& vm = start_vm(site, site.settings_for(site.hosts[0]));
        Context context(vm.program.runtime, *vm.loop, {}, vm.home, vm.folder, vm.network);
        CHECK_FAILS(ask_for_replica(site, context, 33 * GiB), Code::no_space, "does not fit");
        const Buffer block(block_size);
        for (const uint64_t offset : {uint64_t{0}, MiB, label_size + 512, UINT64_MAX - 4095}) {
            const auto link = MUST(ask_for_replica(site, context, MiB));
            PeerLink::Call call;
            link->start(call, {Verb::write, offset}, block.bytes());
            CHECK_FAILS(link->finish(call), Code::invalid, "out of range");
        }
        Lock lock(context.mutex);
        context.wait_for_tasks(lock);
    });
}

}  // namespace
}  // namespace vmfs::flash::sim
