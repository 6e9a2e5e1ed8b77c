// SPDX-License-Identifier: GPL-2.0-or-later
// Opening a link, making it ready for writes, checking it and closing it.
#include <algorithm>

#include "base/text.h"
#include "vmdk/link.h"

namespace vmfs::vmdk {

Link::Link(Environment environment, DescriptorFile descriptor, std::shared_ptr<TableCache> cache)
    : context_{std::move(environment), CacheShare(std::move(cache))},
      shape_(context_.environment.runtime),
      identity_(context_.environment.runtime),
      descriptor_(std::make_shared<DescriptorFile>(std::move(descriptor))) {}

Result<std::unique_ptr<Link>> Link::open(Environment environment, DescriptorFile descriptor,
                                         std::vector<ExtentFile> files,
                                         std::shared_ptr<TableCache> cache) {
    auto link =
        std::make_unique<Link>(std::move(environment), std::move(descriptor), std::move(cache));
    for (ExtentFile& file : files) {
        if (file.store) link->extent_paths_.push_back(file.path);
        file.path = printable(file.path);
    }
    TRY(link->load_extents(*link->descriptor(), files));
    return link;
}

Result<> Link::load_extents(const DescriptorFile& descriptor,
                            const std::vector<ExtentFile>& files) {
    std::vector<std::unique_ptr<Extent>> extents;
    // The old extents stay until the new ones are whole, and do not count against them.
    const uint64_t held = std::exchange(context_.directory_bytes, 0);
    const Finally restore([&] { context_.directory_bytes += held; });
    uint64_t start = 0;
    for (const ExtentLine& line : descriptor.descriptor().extents()) {
        const ExtentFile& file = files.at(extents.size());
        const std::string path =
            file.store ? file.path
                       : fmt::format("{}: line {}", printable(descriptor.path()), line.line);
        extents.push_back(TRY(
            about(path, Extent::open({context_, line, start, extents.size(), file.store, path}))));
        start += line.size;
    }
    extents_.swap(extents);
    prepared_.assign(extents_.size(), false);
    written_.clear();
    was_blank_ = std::all_of(extents_.begin(), extents_.end(),
                             [](const auto& extent) { return extent->is_blank(); });
    has_new_cid_ = false;
    context_.dirty_bytes = 0;
    context_.cache.clear();
    publish(descriptor);
    return {};
}

void Link::publish(const DescriptorFile& descriptor) {
    auto copy = std::make_shared<DescriptorFile>(descriptor);
    std::vector<ExtentSummary> summaries;
    summaries.reserve(extents_.size());
    for (const auto& extent : extents_) {
        summaries.push_back({extent->setup().line, extent->setup().path, extent->grain_size(),
                             extent->compressed()});
    }
    capacity_ = copy->descriptor().size();
    context_.is_delta = copy->descriptor().is_delta();
    const std::lock_guard lock(mutex_);
    descriptor_ = std::move(copy);
    summaries_ = std::move(summaries);
}

std::shared_ptr<const DescriptorFile> Link::descriptor() const {
    const std::lock_guard lock(mutex_);
    return descriptor_;
}

std::vector<ExtentSummary> Link::extents() const {
    const std::lock_guard lock(mutex_);
    return summaries_;
}

Result<> Link::reload() {
    const std::unique_lock alone(shape_);
    const auto old = descriptor();
    const DescriptorFile fresh = TRY(DescriptorFile::read(old->file(), old->path()));
    std::vector<ExtentFile> files;
    for (const ExtentLine& line : fresh.descriptor().extents()) {
        const ExtentSetup* known =
            files.size() < extents_.size() ? &extents_[files.size()]->setup() : nullptr;
        if (known == nullptr || known->line.file != line.file || known->line.type != line.type ||
            known->line.access != line.access) {
            return fail(Code::stale, "{} now lists other extents; open it again",
                        printable(old->path()));
        }
        files.push_back({known->file, known->path});
    }
    TRY(load_extents(fresh, files));
    moved();
    return {};
}

Result<> Link::edit(const std::function<Result<>(Descriptor&)>& change) {
    DescriptorFile file = *descriptor();
    Descriptor changed = file.descriptor();
    TRY(about(printable(file.path()), change(changed)));
    Result<> outcome = file.rewrite(std::move(changed));
    publish(file);  // after a failure too: it remembers what to clear up
    return outcome;
}

Result<> Link::prepare_extent(size_t index) {
    Extent& extent = *extents_[index];
    if (prepared_[index]) return {};
    if (extent.setup().line.access == Access::read_only && !extent.compressed()) {
        return fail(Code::read_only, "{}: the extent is RDONLY", extent.setup().path);
    }
    if (extent.setup().line.access == Access::read_only) {
        return fail(Code::read_only, "{}: the stream is RDONLY; write to a new delta on top of it",
                    extent.setup().path);
    }
    TRY(about(extent.setup().path, extent.begin_writing()));
    prepared_[index] = true;
    written_.push_back(index);
    return {};
}

// A write that any extent refuses changes nothing, not even the CID.
Result<> Link::prepare(uint64_t offset, uint64_t length, Effect effect) {
    if (offset > capacity_ || length > capacity_ - offset) {
        return fail(Code::invalid, "{}: a write past the end of the disk",
                    printable(descriptor()->path()));
    }
    for (size_t index = extent_at(offset);
         index < extents_.size() && extents_[index]->setup().start < offset + length; index++) {
        if (extents_[index]->size() > 0) TRY(prepare_extent(index));
    }
    if (effect == Effect::changes) return renew_identity();
    return follow_parent_alone();
}

Result<> Link::recover() {
    const std::unique_lock alone(shape_);
    for (const auto& extent : extents_) {
        if (!extent->needs_repair() || extent->setup().line.access != Access::read_write) continue;
        Findings findings;
        TRY(about(extent->setup().path, extent->check(Repair::yes, findings)));
        if (findings.faults > 0) {
            return fail(Code::corrupt, "{}; the disk can only be opened read-only",
                        findings.messages.front());
        }
    }
    moved();
    return {};
}

Result<> Link::settle() {
    const std::unique_lock alone(shape_);
    has_new_cid_ = false;
    Result<> outcome;
    std::erase_if(written_, [&](size_t index) {
        const ExtentSetup& setup = extents_[index]->setup();
        prepared_[index] = false;
        Result<> settled = extents_[index]->settle();
        if (settled && setup.file) settled = setup.file->flush();
        if (settled) return true;
        if (outcome) outcome = about(setup.path, settled);
        // It may still have tables to commit.
        prepared_[index] = extents_[index]->begin_writing().has_value();
        return !prepared_[index];
    });
    return outcome;
}

Result<Findings> Link::check(Repair repair) {
    const std::unique_lock alone(shape_);
    Findings findings;
    for (const auto& extent : extents_) {
        const bool writable = extent->setup().line.access == Access::read_write;
        TRY(about(extent->setup().path, extent->check(writable ? repair : Repair::no, findings)));
    }
    moved();
    return findings;
}

Result<> Link::make_empty() {
    const std::unique_lock alone(shape_);
    const Finally notify([&] { moved(); });
    for (const auto& extent : extents_) {
        if (extent->grain_size() != 0 && !extent->compressed()) continue;
        return fail(Code::unsupported, "{}: this kind of extent cannot be emptied",
                    extent->setup().path);
    }
    TRY(prepare(0, capacity_, Effect::unchanged));
    for (const size_t index : written_) {
        TRY(about(extents_[index]->setup().path, extents_[index]->make_empty()));
    }
    return {};
}

}  // namespace vmfs::vmdk
