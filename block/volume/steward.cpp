// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/steward.h"

#include "base/safety.h"
#include "volume/allocator.h"
#include "volume/recovery.h"

namespace vmfs {
namespace {

// Whoever frees a block of the cluster waits meanwhile.
constexpr uint64_t most_unmapped_per_lock = 256;

struct BlockRange {
    VolumeOffset first;
    uint64_t length;
};

Duration time_for(uint64_t bytes, uint64_t rate) {
    return std::chrono::microseconds(bytes * 1'000'000 / rate);
}

// Clears the marks of up to `most` free blocks, or one more, and returns those.
std::vector<BlockRange> take_due_blocks(OpenCluster& open, uint64_t most) {
    std::vector<BlockRange> ranges;
    Cluster& cluster = open.cluster;
    for (uint32_t pair = 0; pair < cluster.total && most > 0; pair += 2) {
        if (!cluster.awaits_unmap(pair)) continue;
        cluster.set_awaits_unmap(pair, false);
        for (uint32_t index = pair; index < std::min(pair + 2, cluster.total); index++) {
            if (cluster.is_used(index)) continue;
            const VolumeOffset block =
                open.file->address_of(open.index * open.file->per_cluster + index);
            if (ranges.empty() || ranges.back().first + ranges.back().length != block)
                ranges.push_back({block, 0});
            ranges.back().length += block_size;
            most -= std::min<uint64_t>(most, 1);
        }
    }
    return ranges;
}

}  // namespace

void Steward::start() {
    if (mount_.settings.is_resident) mount_.service.spawn([this] { run(); });
}

void Steward::stop() {
    const std::lock_guard lock(mutex_);
    is_stopped_ = true;
    woken_.notify_all();
}

void Steward::wake() {
    const std::lock_guard lock(mutex_);
    is_woken_ = true;
    woken_.notify_all();
}

std::optional<uint64_t> Steward::free_bytes() const {
    const uint64_t blocks = free_estimate_;
    return blocks == UINT64_MAX ? std::nullopt : std::optional(blocks * block_size);
}

uint64_t Steward::warning_level() const {
    return mount_.layout().count_of(Resource::file_block) * mount_.settings.low_space_percent / 100;
}

void Steward::note_freed(const Seat& block) {
    if (mount_.settings.unmap_rate == 0) return;
    due_.emplace(block.file->cluster_lock(block.cluster()), block);
    wake();
}

void Steward::note_taken(uint64_t blocks) {
    taken_since_ += blocks;
    if (free_estimate_ != UINT64_MAX)
        free_estimate_ = free_at_survey_ - std::min(free_at_survey_, taken_since_);
    // Others take blocks too, so it counts again when half of the margin has gone.
    const uint64_t margin = free_at_survey_ - std::min(free_at_survey_, warning_level());
    if (is_low_ || taken_since_ <= margin / 2) return;
    is_survey_due_ = true;
    wake();
}

Result<> Steward::survey() {
    const Layout& layout = *TRY(mount_.refresh_layout());
    uint64_t free = 0;
    taken_since_ = 0;
    TRY(for_each_cluster(
        mount_.disk, layout, Resource::file_block,
        [&](const SystemFile& file, uint64_t index, const Cluster& cluster) {
            free += cluster.free;
            if (!is_zero(cluster.unmap_bits) && mount_.settings.unmap_rate != 0)
                due_.emplace(file.cluster_lock(index), Seat{&file, index * file.per_cluster});
        }));
    free_estimate_ = free_at_survey_ = free;
    // It must recover by a tenth, or a volume at the level would warn again and again.
    const bool is_low = free < warning_level() + (is_low_ ? warning_level() / 10 : 0);
    if (std::exchange(is_low_, is_low) != is_low && mount_.settings.on_space) {
        mount_.settings.on_space(
            {is_low, free * block_size, layout.count_of(Resource::file_block) * block_size});
    }
    return {};
}

// One transaction on the first cluster that is due. Returns the bytes that it unmapped.
Result<uint64_t> Steward::unmap_some() {
    const Seat seat = due_.extract(due_.begin()).mapped();
    const uint64_t most = std::clamp<uint64_t>(mount_.settings.unmap_rate / 4 / block_size, 1,
                                               most_unmapped_per_lock);
    std::vector<BlockRange> ranges;
    bool has_more = false;
    const auto unmap = [&]() -> Result<> {
        for (const BlockRange& range : ranges)
            TRY(mount_.offloads.unmap(range.first.value, range.length, mount_.disk.terms()));
        return {};
    };
    auto done = run_transaction(mount_, [&](Transaction& transaction) -> Result<> {
        OpenCluster open = TRY(open_cluster(transaction, *seat.file, seat.cluster()));
        const bool is_due = !is_zero(open.cluster.unmap_bits);
        ranges = take_due_blocks(open, most);
        has_more = !is_zero(open.cluster.unmap_bits);
        if (is_due) save_cluster(transaction, open);
        if (is_due && !sabotaged(Sabotage::unmap_after_unlock)) transaction.while_locked(unmap);
        return {};
    });
    if (failed_with(done, Code::corrupt)) return 0;
    TRY(std::move(done));
    if (sabotaged(Sabotage::unmap_after_unlock)) {
        mount_.runtime.sleep(mount_.timing.period);
        TRY(unmap());
    }
    if (has_more) due_.emplace(seat.file->cluster_lock(seat.cluster()), seat);
    uint64_t bytes = 0;
    for (const BlockRange& range : ranges) bytes += range.length;
    return bytes;
}

Result<> Steward::finish_unmapping(Instant until) {
    while (!due_.empty() && mount_.runtime.now() < until) {
        const uint64_t bytes = TRY(unmap_some());
        if (mount_.settings.unmap_rate == VolumeSettings::unlimited) continue;
        const Instant next = mount_.runtime.now() + time_for(bytes, mount_.settings.unmap_rate);
        if (next > until || due_.empty()) break;
        mount_.runtime.sleep_until(next);
    }
    return {};
}

Result<> Steward::reclaim(bool all) {
    TRY(mount_.join());
    const Layout& layout = *TRY(mount_.refresh_layout());
    for (const SystemFile* file : layout.files_of(Resource::file_block)) {
        if (!all || !mount_.offloads.can_unmap(file->first_group.value)) continue;
        for (uint64_t index = 0; index < file->cluster_count(); index++) {
            TRY(run_transaction(mount_, [&](Transaction& transaction) -> Result<> {
                OpenCluster open = TRY(open_cluster(transaction, *file, index));
                for (uint32_t block = 0; block < open.cluster.total; block++) {
                    if (!open.cluster.is_used(block)) open.cluster.set_awaits_unmap(block, true);
                }
                save_cluster(transaction, open);
                return {};
            }));
        }
    }
    TRY(survey());
    return finish_unmapping(forever);
}

void Steward::run() {
    Runtime& runtime = mount_.runtime;
    // A large volume's clusters take long to read.
    const uint64_t weight =
        1 + mount_.layout().count_of(Resource::file_block) * block_size / (4 * TiB);
    const Duration survey_interval = 10 * mount_.timing.period * static_cast<int64_t>(weight);
    Instant next_survey = runtime.now();
    Instant next_unmap = runtime.now();
    std::unique_lock lock(mutex_);
    while (!is_stopped_ && mount_.disk.lun().lease().not_revoked()) {
        is_woken_ = false;
        lock.unlock();
        Result<> result;
        if (std::exchange(is_survey_due_, false) || runtime.now() >= next_survey) {
            result = survey().and_then([&] { return mount_.recovery->finish_deleting(); });
            next_survey = runtime.now() + survey_interval;
        } else if (!due_.empty() && runtime.now() >= next_unmap) {
            const auto bytes = unmap_some();
            const uint64_t rate = mount_.settings.unmap_rate;
            next_unmap = runtime.now() + (bytes ? time_for(*bytes, rate) : 1s);
            if (!bytes) result = Failure(bytes.error());
        }
        if (!result && mount_.disk.lun().lease().not_revoked() &&
            std::exchange(last_problem_, result.error().message) != result.error().message)
            mount_.notify(last_problem_);
        lock.lock();
        woken_.wait_for(
            lock, [&] { return is_woken_ || is_stopped_; },
            due_.empty() ? next_survey : std::min(next_survey, next_unmap));
    }
}

}  // namespace vmfs
