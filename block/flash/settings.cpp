// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/settings.h"

#include <algorithm>
#include <bit>

#include "base/text.h"

namespace vmfs::flash {
namespace {

constexpr uint64_t least_cache_size = 4 * MiB;

Result<> check_range(std::string_view name, uint64_t value, uint64_t least, uint64_t most) {
    if (value >= least && value <= most) return {};
    return fail(Code::invalid, "{} must be from {} to {}", name, least, most);
}

}  // namespace

Result<> check_peers(unsigned peers) {
    return check_range("peers", peers, 0, most_peers);
}

Result<> Settings::complete() {
    if (segment_slots == 0) {
        if (size < least_cache_size || size > most_log_size) {
            return fail(Code::invalid, "size must be from {} to {}", human_size(least_cache_size),
                        human_size(most_log_size));
        }
        const uint64_t room = host.folder_size == 0 ? size : std::min(size, host.folder_size / 4);
        segment_slots =
            std::clamp<uint64_t>(std::bit_floor(room / 128 / block_size), 32, most_segment_slots);
    }
    if (max_dirty == 0) max_dirty = size / 2;
    if (max_dirty_writes == 0) max_dirty_writes = std::max<uint64_t>(size / (32 * KiB), 16);
    if (max_dirty < block_size || max_dirty > size)
        return fail(Code::invalid, "max-dirty must be from 4 KiB to size, {}", human_size(size));
    if (host.folder_size != 0 && host.folder_size < size_of(least_segments)) {
        return fail(Code::invalid, "dir-size must be at least {}",
                    human_size(size_of(least_segments)));
    }
    if (host.folder_size != 0) size = std::min(size, host.folder_size);
    TRY(check_peers(peers));
    TRY(check_range("destage-batch", destage_batch, 1, 1024));
    TRY(check_range("max-destage-ms", max_destage / 1ms, 10, UINT32_MAX));
    TRY(check_range("io-timeout-ms", io_timeout / 1ms, 100, UINT32_MAX));
    if (flash_timeout == 0s) flash_timeout = std::clamp<Duration>(io_timeout, 1s, 10s);
    TRY(check_range("flash-timeout-ms", flash_timeout / 1ms, 100, UINT32_MAX));
    return check_range("peer-timeout-ms", peer_timeout / 1ms, 100, 60'000);
}

uint32_t Settings::dirty_segments() const {
    // A lone 4 KiB write takes twice its size, and the ends of the log are partly unused.
    const uint64_t wanted = divide_up(2 * max_dirty, segment_size()) + 4;
    return std::min<uint64_t>(wanted, segments_in(size) * uint64_t{3} / 4);
}

std::vector<Candidate> rank_candidates(const Settings& settings,
                                       const std::vector<Candidate>& chosen, uint64_t seed) {
    const auto same_domain = [](const std::string& a, const std::string& b) {
        return !a.empty() && a == b;
    };
    std::vector<Candidate> ranked;
    for (const Candidate& candidate : settings.host.candidates) {
        const bool is_local = same_domain(candidate.domain, settings.host.domain);
        if (candidate.address != settings.host.address &&
            settings.placement != (is_local ? Placement::remote : Placement::local) &&
            std::ranges::count(chosen, candidate.address, &Candidate::address) == 0) {
            ranked.push_back(candidate);
        }
    }
    // Among equals the seed decides, so that different disks load different peers.
    std::ranges::sort(ranked, {}, [&](const Candidate& candidate) {
        uint64_t copies = same_domain(candidate.domain, settings.host.domain) ? 1 : 0;
        for (const Candidate& other : chosen)
            copies += same_domain(candidate.domain, other.domain) ? 1 : 0;
        return std::pair(copies, (crc32c(bytes_of(candidate.address)) ^ seed) * 0x9e3779b97f4a7c15);
    });
    return ranked;
}

}  // namespace vmfs::flash
