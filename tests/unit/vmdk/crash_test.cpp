// SPDX-License-Identifier: GPL-2.0-or-later
// Power cuts and failing requests at every step, under concurrent writers.
#include <set>

#include "unit/vmdk/rig.h"

using namespace vmfs;
using namespace vmfs::test;

namespace {

// The writers meet in a few regions, which straddle the borders of tables.
constexpr uint64_t region_sectors = 400;
constexpr uint64_t region_starts[] = {0,        2 * MiB - 64 * KiB, 32 * MiB - 128 * KiB,
                                      36 * MiB, 42 * MiB,           48 * MiB};
constexpr uint64_t model_sectors = region_sectors * std::size(region_starts);
constexpr uint64_t crash_disk_size = 64 * MiB;

uint64_t offset_of(uint64_t sector) {
    return region_starts[sector / region_sectors] + sector % region_sectors * sector_size;
}

// Every sector is 512 copies of one byte. For each: what it was at the last flush, and since.
using Model = std::vector<std::string>;

void verify(Link& disk, const Model& model) {
    for (uint64_t first = 0; first < model_sectors; first += region_sectors) {
        const std::string bytes = MUST(fetch(disk, offset_of(first), region_sectors * sector_size));
        for (uint64_t sector = 0; sector < region_sectors; sector++) {
            const char* at = &bytes[sector * sector_size];
            CHECK(std::memcmp(at, at + 1, sector_size - 1) == 0);
            CHECK(model[first + sector].find(*at) != std::string::npos);
        }
    }
}

class CrashRun {
public:
    CrashRun(Rig& rig, uint64_t seed)
        : rig_(rig), random_(seed), model_(model_sectors, std::string(1, 0)) {}

    void make_chain(const DiskSpec& top, bool with_parent) {
        rig_.create(with_parent ? "base.vmdk" : "top.vmdk",
                    with_parent ? DiskSpec{crash_disk_size} : top);
        if (!with_parent) return;
        disk_ = rig_.open("base.vmdk");
        for (int count = 0; count < 8; count++) write_once();
        flush();
        MUST(disk_->close());
        rig_.snapshot("top.vmdk", "base.vmdk", top);
    }

    void open(size_t writable_links = 1) {
        disk_ = MUST(rig_.try_open("top.vmdk", {.writable_links = writable_links,
                                                .table_cache_size = min_table_cache_size}));
    }

    // Keeps what a crash would leave at one step in `rarity`, and fails one in `failing`.
    void watch(uint64_t rarity, uint64_t failing = 0) {
        may_fail_ = failing != 0;
        rig_.folder.before_change = [this, rarity, failing]() -> Result<> {
            if (random_.one_in(rarity))
                crashes_.emplace_back(rig_.folder.after_crash(random_), model_);
            if (failing == 0 || !random_.one_in(failing)) return {};
            failures++;
            return fail(Code::io, "cannot write: injected");
        };
    }

    void work(int steps) {
        MUST(for_each_parallel(rig_.runtime, 4, 4, [&](size_t worker) -> Result<> {
            for (int step = 0; step < steps; step++) {
                if (worker == 0 && random_.one_in(2)) flush();
                if (worker == 0 && random_.one_in(8)) allow(disk_->top().settle());
                write_once();
            }
            return {};
        }));
    }

    void flush() {
        // A write that is under way, or has failed, may or may not be covered.
        std::vector<size_t> obsolete(model_sectors);
        for (size_t sector = 0; sector < model_sectors; sector++) {
            if (!busy_.contains(sector) && !doubtful_.contains(sector))
                obsolete[sector] = model_[sector].size() - 1;
        }
        if (!allow(disk_->top().flush())) return;
        for (size_t sector = 0; sector < model_sectors; sector++)
            model_[sector].erase(0, obsolete[sector]);
    }

    // Each crash must leave a disk that opens, checks clean, and takes writes that harm nothing.
    size_t verify_crashes() {
        rig_.folder.before_change = [] { return Result<>(); };
        flush();
        verify(disk_->top(), model_);
        for (auto& [folder, model] : crashes_) {
            verify(MUST(rig_.try_open("top.vmdk", {}, folder.get()))->top(), model);
            const auto disk = MUST(rig_.try_open("top.vmdk", {.writable_links = 1}, folder.get()));
            CHECK_EQ(MUST(disk->top().check(Repair::no)).faults, 0);
            MUST(fill(disk->top(), 20 * MiB, 512, 'n'));
            CHECK(holds(disk->top(), 20 * MiB + 512, 64 * KiB, 0));
            verify(disk->top(), model);
        }
        return crashes_.size();
    }

    Chain& disk() { return *disk_; }
    uint64_t failures = 0;

private:
    bool allow(const Result<>& outcome) const {
        if (!outcome && !(may_fail_ && outcome.error().code == Code::io)) MUST(outcome);
        return outcome.has_value();
    }

    void write_once() {
        const uint64_t first = random_.below(model_sectors);
        const uint64_t most = std::min<uint64_t>(random_.one_in(3) ? 300 : 16,
                                                 region_sectors - first % region_sectors);
        const uint64_t end = first + random_.between(1, most);
        if (busy_.lower_bound(first) != busy_.lower_bound(end)) return;
        const char byte = static_cast<char>(random_.one_in(4) ? 0 : random_.between(1, 255));
        for (uint64_t sector = first; sector < end; sector++) {
            busy_.insert(sector);
            model_[sector] += byte;
        }
        const uint64_t length = (end - first) * sector_size;
        const bool written =
            allow(byte == 0 ? disk_->top().write_zeros(offset_of(first), length, Space::release)
                            : fill(disk_->top(), offset_of(first), length, byte));
        if (written) CHECK(holds(disk_->top(), offset_of(first), length, byte));
        for (uint64_t sector = first; sector < end; sector++) {
            busy_.erase(sector);
            if (written) doubtful_.erase(sector);
            if (!written) doubtful_.insert(sector);
        }
    }

    Rig& rig_;
    sim::Random random_;
    Model model_;
    std::set<uint64_t> busy_;
    std::set<uint64_t> doubtful_;
    bool may_fail_ = false;
    std::unique_ptr<Chain> disk_;
    std::vector<std::pair<std::unique_ptr<MemoryFolder>, Model>> crashes_;
};

// VMDK_SEEDS in the environment asks for a longer search.
void for_each_layout(const std::function<void(CrashRun&)>& body, bool needs_parent = false) {
    const char* asked = std::getenv("VMDK_SEEDS");
    const uint64_t seeds = asked != nullptr ? std::strtoull(asked, nullptr, 10) : 1;
    const std::pair<DiskSpec, bool> layouts[] = {
        {{crash_disk_size, "monolithicSparse"}, false},
        {{crash_disk_size, "vmfs"}, false},
        {{crash_disk_size, "monolithicSparse"}, true},
        {{.size = crash_disk_size, .subformat = "twoGbMaxExtentSparse", .zeroed_grains = true},
         true},
        {{crash_disk_size, "vmfsSparse"}, true}};
    for (uint64_t seed = 0; seed < seeds * std::size(layouts); seed++) {
        const auto& layout = layouts[seed % std::size(layouts)];
        if (needs_parent && !layout.second) continue;
        with_rig(
            [&](Rig& rig) {
                CrashRun run(rig, seed);
                run.make_chain(layout.first, layout.second);
                body(run);
            },
            seed);
    }
}

}  // namespace

TEST(a_crash_under_writers_keeps_every_flushed_write) {
    for_each_layout([](CrashRun& run) {
        run.open();
        run.watch(4);
        run.work(16);
        MUST(run.disk().close());
        CHECK(run.verify_crashes() > 0);
    });
}

TEST(failed_requests_lose_no_acknowledged_write) {
    uint64_t failures = 0;
    for_each_layout([&](CrashRun& run) {
        run.open();
        run.watch(10, 12);
        run.work(16);
        run.verify_crashes();
        failures += run.failures;
    });
    CHECK(failures > 10);
}

TEST(a_crash_in_a_resize_leaves_the_old_size_or_the_new) {
    for_each_layout([](CrashRun& run) {
        run.open();
        run.work(4);
        run.watch(2);
        MUST(run.disk().top().resize(GiB));
        MUST(run.disk().top().resize(50 * MiB));
        CHECK(run.verify_crashes() > 0);
    });
}

TEST(a_crash_in_a_merge_leaves_a_chain_that_reads_the_same) {
    for_each_layout(
        [](CrashRun& run) {
            run.open(2);
            run.work(4);
            run.flush();
            run.watch(2);
            MUST(run.disk().merge_into(1, [](uint64_t, uint64_t) { return Result<>(); }));
            MUST(run.disk().top().make_empty());
            CHECK_EQ(MUST(run.disk().top().check(Repair::no)).allocated_grains, 0);
            run.work(2);
            CHECK(run.verify_crashes() > 0);
        },
        true);
}

RIG_TEST(a_crash_in_a_descriptor_rewrite_leaves_the_old_text_or_the_new) {
    sim::Random random(7);
    for (const std::string subformat : {"monolithicSparse", "vmfs"}) {
        const std::string path = in_vm(subformat + ".vmdk");
        rig.create(subformat + ".vmdk", {MiB, subformat});
        std::unique_ptr<MemoryFolder> crashed;
        MemoryFolder* folder = &rig.folder;
        // Each round starts from a crash of the round before.
        for (int round = 0; round < 150; round++) {
            DescriptorFile file = MUST(read_descriptor(folder->opener(), path, OpenMode::write));
            const std::string before = file.descriptor().serialize();
            Descriptor changed = file.descriptor();
            MUST(changed.set("remark",
                             std::string(random.below(1500), static_cast<char>('a' + round % 26))));
            std::vector<std::unique_ptr<MemoryFolder>> crashes;
            folder->before_change = [&] {
                crashes.push_back(folder->after_crash(random));
                return Result<>();
            };
            MUST(file.rewrite(changed));
            CHECK(folder->get(path).find(changed.serialize()) != std::string::npos);
            CHECK(folder->get(path).find("VMDKJ") == std::string::npos);
            for (const auto& crash : crashes) {
                const std::string found =
                    MUST(read_descriptor(crash->opener(), path)).descriptor().serialize();
                CHECK(found == before || found == changed.serialize());
            }
            folder->before_change = [] { return Result<>(); };
            crashed = std::move(crashes[random.below(crashes.size())]);
            folder = crashed.get();
        }
    }
}
