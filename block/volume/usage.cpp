// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/usage.h"

#include "volume/mapping.h"
#include "volume/node.h"
#include "volume/pointer_tree.h"
#include "volume/share_counts.h"
#include "volume/unlocked_file.h"

namespace vmfs {
namespace {

// Visits a file's mappings, and says of each layer whether it is shared.
class SharingWalk {
public:
    using Visit = std::function<Result<>(const Mapping&, std::array<bool, 2> is_shared)>;

    // With `once`, it passes over the shared pages that it has seen before.
    SharingWalk(Mount& mount, bool once)
        : mount_(mount), once_(once), shares_(mount.disk, mount.layout()) {}

    Result<> run(FileId file, const Descriptor& descriptor, const Visit& visit) {
        if (descriptor.kind != FileKind::file || descriptor.form != Form::tree) return {};
        const auto content =
            TRY(mount_.disk.read(mount_.disk.after(file.address, 2), pointers_type, 2));
        for (uint32_t position = 0; position < data_branches; position++) {
            std::array<bool, 4> under_shared{};  // by depth
            const auto each_page = [&](VolumeOffset page, uint32_t depth) -> Result<bool> {
                const bool is_shared = TRY(shares_.is_shared(Resource::pointer_block, page));
                if (is_shared && once_ && !seen_.insert(page).second) return false;
                under_shared.at(depth) = is_shared || under_shared.at(depth + 1);
                if (depth == 0) TRY(visit_leaf(page, under_shared[0], visit));
                return true;
            };
            TRY(walk_pages(mount_.disk, mount_.layout(),
                           read_pointer(content[position / pointers_per_record], position),
                           branch_at(position).depth, each_page));
        }
        return {};
    }

private:
    Result<> visit_leaf(VolumeOffset page, bool is_shared, const Visit& visit) {
        mount_.service.note_progress();
        const auto shared = [&](VolumeOffset layer) -> Result<bool> {
            return layer && (is_shared || TRY(shares_.is_shared(Resource::file_block, layer)));
        };
        const auto records = TRY(mount_.disk.read(page, mappings_type, records_per_page));
        for (const Mapping& mapping : TRY(read_mappings(mount_.layout(), records))) {
            if (mapping.block)
                TRY(visit(mapping, {TRY(shared(mapping.block)), TRY(shared(mapping.base))}));
        }
        return {};
    }

    Mount& mount_;
    const bool once_;
    ShareGlimpses shares_;
    std::set<VolumeOffset> seen_;
};

// A set of file blocks, as runs.
class BlockRuns {
public:
    void add(VolumeOffset block) {
        auto next = runs_.upper_bound(block);
        if (next != runs_.begin() && std::prev(next)->second > block) return;
        const bool extends = next != runs_.begin() && std::prev(next)->second == block;
        VolumeOffset& end = extends ? std::prev(next)->second : runs_[block];
        end = block + block_size;
        if (next != runs_.end() && next->first == end) end = runs_.extract(next).mapped();
        bytes_ += block_size;
    }
    [[nodiscard]] const std::map<VolumeOffset, VolumeOffset>& runs() const { return runs_; }
    [[nodiscard]] uint64_t bytes() const { return bytes_; }

private:
    std::map<VolumeOffset, VolumeOffset> runs_;  // first and end
    uint64_t bytes_ = 0;
};

// Nothing if the array does not say.
Result<std::optional<uint64_t>> mapped_in(Mount& mount,
                                          const std::map<VolumeOffset, VolumeOffset>& ranges) {
    constexpr uint64_t step = 64 * GiB;
    if (mount.disk.lun().info().max_unmap == 0) return std::nullopt;
    uint64_t total = 0;
    for (const auto& [first, end] : ranges) {
        for (VolumeOffset at = first; at < end; at = at + step) {
            auto mapped = mount.offloads.mapped(at.value, std::min(step, end - at));
            if (failed_with(mapped, Code::unsupported)) return std::nullopt;
            total += TRY(std::move(mapped));
            mount.service.note_progress();
        }
    }
    return total;
}

}  // namespace

Result<> for_each_file(Mount& mount,
                       const std::function<Result<>(FileId, const Descriptor&)>& visit) {
    std::vector<std::pair<VolumeOffset, uint32_t>> batches;
    TRY(for_each_cluster(mount.disk, mount.layout(), Resource::descriptor,
                         [&](const SystemFile& file, uint64_t index, const Cluster& cluster) {
                             if (cluster.free < cluster.total && cluster.initialized > 0)
                                 batches.emplace_back(file.address_of(index * file.per_cluster),
                                                      cluster.initialized);
                         }));
    for (const auto& [first, count] : batches) {
        const auto records =
            TRY(mount.disk.read_raw(first, size_t{count} * records_per_descriptor));
        mount.service.note_progress();
        for (size_t at = 0; at < records.size(); at += records_per_descriptor) {
            if (!mount.disk.verify(records[at + 1], Descriptor::type,
                                   mount.disk.after(first, at + 1)))
                continue;
            const auto descriptor = decode<Descriptor>(records[at + 1]);
            if (descriptor && descriptor->kind == FileKind::file)
                TRY(visit({mount.disk.after(first, at), descriptor->serial}, *descriptor));
        }
    }
    return {};
}

Result<FileUsage> measure_file(Mount& mount, FileId file) {
    FileUsage usage;
    BlockRuns blocks;
    TRY(UnlockedFile(mount, file).until_steady([&]() -> Result<> {
        usage = {};
        blocks = {};
        const auto count = [&](const Mapping& mapping, std::array<bool, 2> is_shared) -> Result<> {
            usage.shared += std::ranges::count(is_shared, true) * block_size;
            if (mapping.base && !is_shared[0] && !is_shared[1]) usage.compactable += block_size;
            blocks.add(mapping.block);
            if (mapping.base) blocks.add(mapping.base);
            return {};
        };
        return SharingWalk(mount, false).run(file, TRY(read_descriptor(mount.disk, file)), count);
    }));
    usage.array_mapped = TRY(mapped_in(mount, blocks.runs()));
    return usage;
}

Result<VolumeUsage> measure_volume(Mount& mount) {
    const Layout& layout = *TRY(mount.refresh_layout());
    VolumeUsage usage;
    BlockRuns shared;
    SharingWalk walk(mount, true);
    const auto collect = [&](const Mapping& mapping, std::array<bool, 2> is_shared) -> Result<> {
        if (is_shared[0]) shared.add(mapping.block);
        if (is_shared[1]) shared.add(mapping.base);
        return {};
    };
    TRY(for_each_file(mount, [&](FileId file, const Descriptor& descriptor) -> Result<> {
        if (descriptor.has(Descriptor::maps_device)) return {};
        usage.provisioned += descriptor.size;
        if (!descriptor.has(Descriptor::may_share)) return {};
        // A file that changes under the walk looks damaged, and is counted only in part.
        auto walked = walk.run(file, descriptor, collect);
        return failed_with(walked, Code::corrupt) ? Result<>() : walked;
    }));
    usage.shared = shared.bytes();

    std::map<VolumeOffset, VolumeOffset> luns;
    for (size_t number = 0; number <= layout.parts.size(); number++)
        luns[{start_of_part(number)}] = {start_of_part(number) + layout.size_of_part(number)};
    usage.array_mapped = TRY(mapped_in(mount, luns));
    return usage;
}

}  // namespace vmfs
