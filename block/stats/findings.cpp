// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/findings.h"

#include <cmath>

#include "stats/wording.h"

namespace vmfs::stats {
namespace {

using Finding = std::optional<std::string>;

constexpr double most = 0.7;
// Fewer commands show no pattern.
constexpr uint64_t enough_commands = 8;

std::string stream_count(const Snapshot& snapshot) {
    static constexpr std::array<std::string_view, 8> words{"Two", "Three", "Four",  "Five",
                                                           "Six", "Seven", "Eight", "Nine"};
    if (!snapshot.details) return "Several";
    const double streams =
        std::clamp(std::round(snapshot.details->sequential_streams), 1.0, 1000.0);
    if (streams < 2) return "Several";
    return streams < 10 ? std::string(words.at(static_cast<size_t>(streams) - 2))
                        : fmt::format("About {}", streams);
}

// A command that ends where the one before began is two lengths back from its end.
double reverse_share(const Snapshot& snapshot, const Histogram& seek) {
    const Histogram* length = snapshot.find(Metric::io_length);
    const int64_t blocks = length == nullptr ? 512 : length->mean / int64_t{logical_block};
    return seek.share(-2 * std::max<int64_t>(blocks, 8), 0);
}

Finding locality_finding(const Snapshot& snapshot) {
    const Histogram* seek = snapshot.find(Metric::seek_distance);
    if (seek == nullptr || seek->count < enough_commands) return {};
    const Histogram* closest = snapshot.find(Metric::seek_closest);
    const double next = seek->share(1, 1);
    const double streamed = closest == nullptr ? next : closest->share(1, 1);
    const double far = seek->share(INT64_MIN, -1000) + seek->share(1001, INT64_MAX);
    const bool several = snapshot.details && snapshot.details->sequential_streams >= 1.5;

    if (streamed >= most && (next < most || several)) {
        return fmt::format(
            "{} interleaved sequential streams: {} of commands follow the one before, but {} "
            "follow one of the previous {}.",
            stream_count(snapshot), human_share(next), human_share(streamed), snapshot.window);
    }
    if (next >= most) {
        return fmt::format("Sequential: {} of commands start where the one before ended.",
                           human_share(next));
    }
    if (const double back = reverse_share(snapshot, *seek); back >= most) {
        // If no seek is longer than a command, the same blocks are hit again and again.
        const Histogram* length = snapshot.find(Metric::io_length);
        const bool in_place =
            length != nullptr && seek->min > -length->max / int64_t{logical_block};
        return fmt::format("{}: {} of commands start just before the end of the one before.",
                           in_place ? "The same blocks again and again" : "A reverse scan",
                           human_share(back));
    }
    if (far >= most && streamed < 1 - most) {
        return fmt::format("Random: {} of commands seek further than 500 KiB.", human_share(far));
    }
    return fmt::format(
        "Mixed locality: {} of commands continue a stream, and {} seek further than 500 KiB.",
        human_share(streamed), human_share(far));
}

// A log among random reads, say, hides in the histogram of all commands.
Finding direction_finding(const Snapshot& snapshot) {
    const Histogram* reads = snapshot.find(Metric::seek_distance, Direction::read);
    const Histogram* writes = snapshot.find(Metric::seek_distance, Direction::write);
    if (reads == nullptr || writes == nullptr ||
        std::min(reads->count, writes->count) < enough_commands)
        return {};
    const double of_reads = reads->share(1, 1);
    const double of_writes = writes->share(1, 1);
    if (std::max(of_reads, of_writes) < most || std::min(of_reads, of_writes) > 1 - most) return {};
    return fmt::format("Taken alone, the {} are sequential ({}).",
                       of_reads > of_writes ? "reads" : "writes",
                       human_share(std::max(of_reads, of_writes)));
}

Finding length_finding(const Snapshot& snapshot) {
    const Histogram* length = snapshot.find(Metric::io_length);
    if (length == nullptr) return {};
    const std::string mean = rough_size(static_cast<double>(length->mean));
    if (const double small = length->share(0, 8192); small >= most) {
        return fmt::format("Small commands: {} are 8 KiB or less (mean {}).", human_share(small),
                           mean);
    }
    if (const double large = length->share(65536, INT64_MAX); large >= most) {
        return fmt::format("Large commands: {} are 64 KiB or more (mean {}).", human_share(large),
                           mean);
    }
    return fmt::format("Commands are {} long on average.", mean);
}

Finding mix_finding(const Snapshot& snapshot) {
    const Histogram* all = snapshot.find(Metric::io_length);
    const Histogram* reads = snapshot.find(Metric::io_length, Direction::read);
    const Histogram* writes = snapshot.find(Metric::io_length, Direction::write);
    if (all == nullptr || (reads == nullptr && writes == nullptr)) return {};
    if (reads == nullptr || writes == nullptr)
        return reads != nullptr ? "Only reads." : "Only writes.";
    const double share = static_cast<double>(reads->count) / static_cast<double>(all->count);
    return fmt::format("{} reads, {} writes.", human_share(share), human_share(1 - share));
}

Finding depth_finding(const Snapshot& snapshot) {
    const Histogram* depth = snapshot.find(Metric::outstanding);
    if (depth == nullptr) return {};
    const double shallow = depth->share(0, 1);
    if (shallow >= 0.5) {
        return fmt::format("A shallow queue: {} of commands arrive with at most 1 outstanding.",
                           human_share(shallow));
    }
    return fmt::format("A {} queue: {} outstanding on average, and {} at most.",
                       depth->mean >= 8 ? "deep" : "moderate", depth->mean, depth->max);
}

Finding latency_finding(const Snapshot& snapshot) {
    const Histogram* latency = snapshot.find(Metric::latency);
    if (latency == nullptr) return {};
    std::string text =
        fmt::format("Latency is {} on average",
                    human_latency(1000 * (latency->sum / static_cast<double>(latency->count))));
    if (snapshot.details && !snapshot.details->percentiles.empty()) {
        const Percentiles& all = snapshot.details->percentiles.front();
        text = fmt::format("Latency is {} at the median, and {} at p99",
                           human_latency(static_cast<double>(all.p50_ns)),
                           human_latency(static_cast<double>(all.p99_ns)));
    }
    const double slow = latency->share(15001, INT64_MAX);
    if (slow < 0.05) return text + ".";
    return fmt::format("Slow: {} of commands take over 15 ms. {}.", human_share(slow), text);
}

Finding flash_finding(const Snapshot& snapshot) {
    if (!snapshot.details || snapshot.details->curve.points.empty()) return {};
    if (snapshot.details->counters.commands[index_of(Kind::read)] < enough_commands) return {};
    const auto& points = snapshot.details->curve.points;
    const double best = 1 - points.back().read_miss_ratio;
    if (best < 0.1) {
        return fmt::format(
            "A flash cache would serve few reads: so far, about {:.0f}% are of blocks used before.",
            100 * best);
    }
    const double aim = std::min(0.9, 0.95 * best);
    const CurvePoint& knee = *std::ranges::find_if(
        points, [&](const CurvePoint& point) { return 1 - point.read_miss_ratio >= aim; });
    return fmt::format("{} of flash would serve {} of reads.",
                       rough_size(static_cast<double>(knee.size)),
                       human_share(1 - knee.read_miss_ratio));
}

Finding error_finding(const Snapshot& snapshot) {
    if (!snapshot.details || snapshot.details->counters.errors == 0) return {};
    return fmt::format("Failed commands: {}.", snapshot.details->counters.errors);
}

}  // namespace

std::vector<std::string> findings(const Snapshot& snapshot) {
    std::vector<std::string> found;
    for (const auto finder : {error_finding, locality_finding, direction_finding, length_finding,
                              mix_finding, depth_finding, latency_finding, flash_finding}) {
        if (Finding finding = finder(snapshot)) found.push_back(std::move(*finding));
    }
    return found;
}

}  // namespace vmfs::stats
