// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/miss_ratio.h"

#include <cmath>

#include "base/units.h"
#include "sim/simulator.h"
#include "unit/test.h"

namespace vmfs::stats {
namespace {

// A real LRU cache of one size, as a linked list over the disk's blocks.
class ExactLru {
public:
    ExactLru(size_t disk_blocks, uint64_t capacity) : links_(disk_blocks + 1), room_(capacity) {}

    // Returns whether it missed.
    bool use(uint64_t block) {
        const auto node = static_cast<uint32_t>(block + 1);
        const bool missed = !links_[node].cached;
        if (!missed) {
            unlink(node);
        } else if (room_ == 0) {
            unlink(links_[0].newer);
        } else {
            room_--;
        }
        links_[node] = {0, links_[0].older, true};
        links_[links_[0].older].newer = node;
        links_[0].older = node;
        return missed;
    }

private:
    struct Link {
        uint32_t newer = 0;
        uint32_t older = 0;
        bool cached = false;
    };

    void unlink(uint32_t node) {
        links_[links_[node].newer].older = links_[node].older;
        links_[links_[node].older].newer = links_[node].newer;
        links_[node].cached = false;
    }

    std::vector<Link> links_;  // a ring through entry 0
    uint64_t room_;
};

CurvePoint exact_point(const std::vector<Command>& commands, uint64_t blocks, uint64_t size) {
    ExactLru cache(blocks + 64, size / 4096);
    std::array<double, 2> uses{};
    std::array<double, 2> misses{};
    for (const Command& command : commands) {
        for (uint64_t at = command.offset; at < command.offset + command.length; at += 4096) {
            uses[index_of(command.kind)]++;
            misses[index_of(command.kind)] += cache.use(at / 4096) ? 1 : 0;
        }
    }
    return {size, (misses[0] + misses[1]) / (uses[0] + uses[1]), misses[0] / uses[0]};
}

using BlockPicker = std::function<uint64_t(sim::Random&, uint64_t step)>;

// The larger of the two curves' mean absolute errors, over ten points from end to end.
double mean_error(uint64_t blocks, uint64_t steps, uint64_t longest, const BlockPicker& pick) {
    sim::Random random(blocks);
    std::vector<Command> commands;
    const auto estimator = std::make_unique<MissRatioEstimator>(4096);
    for (uint64_t step = 0; step < steps; step++) {
        commands.push_back({random.one_in(3) ? Kind::write : Kind::read, pick(random, step) * 4096,
                            random.between(1, longest) * 4096});
        estimator->add(commands.back());
    }
    const Curve curve = estimator->curve();
    CHECK_EQ(curve.sampling_rate<1, blocks> 16384);
    double all = 0;
    double reads = 0;
    for (size_t tenth = 0; tenth < 10; tenth++) {
        const CurvePoint& point = curve.points.at(tenth * (curve.points.size() - 1) / 9);
        const CurvePoint exact = exact_point(commands, blocks, point.size);
        all += std::abs(point.miss_ratio - exact.miss_ratio) / 10;
        reads += std::abs(point.read_miss_ratio - exact.read_miss_ratio) / 10;
    }
    fmt::print("sampling rate {:.3f}: mean error {:.4f}, of reads {:.4f}\n", curve.sampling_rate,
               all, reads);
    return std::max(all, reads);
}

}  // namespace

TEST(the_curve_is_exact_while_every_block_is_followed) {
    CHECK(mean_error(3000, 60000, 4, [](auto& random, uint64_t) { return random.below(3000); }) <
          1e-9);
}

TEST(the_curve_of_uniform_reads_is_within_two_hundredths) {
    CHECK(mean_error(150000, 500000, 1,
                     [](auto& random, uint64_t) { return random.below(150000); }) < 0.02);
}

TEST(the_curve_of_a_zipf_workload_is_within_two_hundredths) {
    const auto pick = [](sim::Random& random, uint64_t) {
        return static_cast<uint64_t>(
            std::pow(1e6, static_cast<double>(random.below(1 << 30)) / (1 << 30)));
    };
    CHECK(mean_error(1000000, 600000, 1, pick) < 0.02);
}

TEST(the_curve_of_a_loop_is_within_two_hundredths) {
    CHECK(mean_error(100000, 400000, 1, [](auto&, uint64_t step) { return step % 100000; }) < 0.02);
}

TEST(the_curve_of_a_hot_set_beside_a_scan_is_within_two_hundredths) {
    const auto pick = [](sim::Random& random, uint64_t step) {
        return random.one_in(3) ? 20000 + step * 8 : random.below(step < 40000 ? 2000 : 20000);
    };
    CHECK(mean_error(660000, 80000, 16, pick) < 0.02);
}

TEST(the_footprint_counts_cache_blocks) {
    const auto estimator = std::make_unique<MissRatioEstimator>(64 * KiB);
    CHECK(estimator->curve().points.empty());
    estimator->add({Kind::read, 64 * KiB - 1, 2});
    estimator->add({Kind::read, GiB, 0});
    CHECK_EQ(estimator->curve().footprint, 128 * KiB);
    for (uint64_t offset = 0; offset < 256 * GiB; offset += GiB)
        estimator->add({Kind::write, offset, GiB});
    CHECK(std::abs(static_cast<double>(estimator->curve().footprint) / (256 * GiB) - 1) < 0.03);
}

}  // namespace vmfs::stats
