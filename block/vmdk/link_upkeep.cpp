// SPDX-License-Identifier: GPL-2.0-or-later
// All that happens to a link besides reads and writes: opening and closing it, and
// changing its identity, its parent and its size.
#include <algorithm>
#include <shared_mutex>

#include "base/text.h"
#include "vmdk/lineage.h"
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

void Link::set_relatives(Link* parent, std::vector<Link*> children) {
    parent_link_ = parent;
    const std::lock_guard lock(mutex_);
    if (children == children_) return;
    children_ = std::move(children);
    has_new_cid_ = false;
}

Result<> Link::renew_identity() {
    if (has_new_cid_) return {};
    // A parent's note of a merge knows this link by the CID that it is about to lose.
    std::unique_lock<TaskMutex> parent_still;
    if (Link* parent = parent_link_) {
        parent_still = std::unique_lock(parent->identity_);
        TRY(catch_up(*parent));
    }
    const std::unique_lock changing(identity_);
    std::unique_lock lock(mutex_);
    const std::vector<Link*> children = children_;
    lock.unlock();
    std::vector<Descriptor> merging;
    for (const Link* child : children) {
        const auto file = child->descriptor();
        if (is_parent_of(descriptor()->descriptor(), file->descriptor()))
            merging.push_back(file->descriptor());
    }
    const auto tracking = descriptor()->descriptor().get("changeTrackPath");
    TRY(edit([&](Descriptor& text) -> Result<> {
        if (tracking) TRY(text.erase("changeTrackPath"));
        if (text.get("version") == "3") TRY(text.set("version", "1"));
        return renew_cid(text, context_.environment.runtime.random(), merging);
    }));
    has_new_cid_ = true;
    if (tracking) {
        context_.environment.warn(fmt::format(
            "{}: VMware's change tracking is now off, because the disk is being written; "
            "the next backup must be a full one, and {} can be deleted",
            printable(descriptor()->path()), printable(*tracking)));
    }
    return {};
}

Result<> Link::catch_up(const Link& parent) {
    const auto own = descriptor();
    const auto theirs = parent.descriptor();
    const uint32_t cid = theirs->descriptor().cid();
    if (!own->descriptor().is_delta() || own->descriptor().parent_cid() == cid) return {};
    if (!adopting_ && !is_parent_of(theirs->descriptor(), own->descriptor())) return {};
    TRY(edit([&](Descriptor& text) { return text.set_cid("parentCID", cid); }));
    adopting_ = false;
    return {};
}

Result<> Link::follow_parent_alone() {
    Link* parent = parent_link_;
    if (parent == nullptr) return {};
    const std::unique_lock parent_still(parent->identity_);
    return catch_up(*parent);
}

Result<> Link::follow_parent() {
    const Link* parent = parent_link_;
    const auto own = descriptor();
    if (parent == nullptr || !own->descriptor().is_delta() ||
        own->descriptor().parent_cid() == parent->descriptor()->descriptor().cid()) {
        return {};
    }
    const std::unique_lock alone(shape_);
    return follow_parent_alone();
}

Result<> Link::set_parent_name(const std::string& hint, std::optional<uint32_t> cid) {
    TRY(flush());  // the old parent may hold what is not yet durable here
    const std::unique_lock alone(shape_);
    return edit([&](Descriptor& text) -> Result<> {
        if (cid) TRY(text.set_cid("parentCID", *cid));
        const Spellings& old = text.parent_hint();
        return !old.empty() && old[0] == hint ? Result<>() : text.set("parentFileNameHint", hint);
    });
}

Result<> Link::drop_parent(const std::vector<Setting>& inherited) {
    TRY(flush());
    const std::unique_lock alone(shape_);
    return edit([&](Descriptor& text) -> Result<> {
        TRY(text.set_cid("parentCID", no_parent_cid));
        std::vector<Setting> entries = text.database();
        const size_t own = entries.size();
        inherit_database(entries, inherited);
        for (size_t index = own; index < entries.size(); index++) {
            TRY(text.set(entries[index].key, entries[index].value));
        }
        return text.erase("parentFileNameHint");
    });
}

Result<> Link::set_database(const std::vector<Setting>& entries) {
    std::vector<Setting> shared;
    inherit_database(shared, entries);
    const std::unique_lock alone(shape_);
    return edit([&](Descriptor& text) -> Result<> {
        for (const Setting& entry : shared) {
            if (text.get(entry.key) != entry.value) TRY(text.set(entry.key, entry.value));
        }
        return {};
    });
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

Result<> Link::resize(uint64_t size) {
    const std::unique_lock alone(shape_);
    if (size == capacity_) return {};
    if (size == 0 || size % sector_size != 0 || size > max_disk_size) {
        return fail(size > max_disk_size ? Code::too_large : Code::invalid,
                    "a disk's size is a multiple of 512 bytes, from 512 bytes to {}",
                    human_size(max_disk_size));
    }
    const size_t last = size > capacity_ ? extents_.size() - 1 : extent_at(size - 1);
    const ExtentSetup& setup = extents_[last]->setup();
    const auto shares_file = [&](const auto& other) { return other->setup().file == setup.file; };
    const std::string type = lower_case(descriptor()->descriptor().create_type());
    if (type.find("device") != std::string::npos || type == "vmfsraw" || !setup.file ||
        extents_[last]->compressed() ||
        std::count_if(extents_.begin(), extents_.end(), shares_file) > 1) {
        return fail(Code::unsupported,
                    "{}: a disk that ends in a stream, a device, a shared file or no file cannot "
                    "be resized",
                    setup.path);
    }
    TRY(prepare_extent(last));
    TRY(renew_identity());
    const Finally notify([&] { moved(); });
    return about(setup.path, size > capacity_ ? grow(size) : shrink(size));
}

// The descriptor never promises more than the extents hold, so it changes last.
Result<> Link::grow(uint64_t size) {
    Extent& last = *extents_.back();
    const uint64_t start = last.setup().start;
    const uint64_t old_size = capacity_;
    TRY(last.resize(size - start));
    // A parent that is longer, or the rest of the last grain, must not show through.
    ByteStore* parent = context_.parent;
    uint64_t stale_end = parent != nullptr ? TRY(parent->size()) : 0;
    if (last.grain_size() != 0) {
        stale_end = std::max(stale_end, start + round_up(old_size - start, last.grain_size()));
    }
    stale_end = std::min(stale_end, size);
    if (last.grain_size() != 0 && stale_end > old_size) {
        TRY(last.write_zeros(old_size - start, stale_end - old_size, Space::release));
        TRY(last.commit());
        TRY(last.setup().file->flush());
    }
    return record_size(extents_.size(), size);
}

Result<> Link::shrink(uint64_t size) {
    const size_t kept = extent_at(size - 1) + 1;
    for (const size_t index : written_) {
        if (index >= kept) TRY(extents_[index]->settle());
    }
    Result<> recorded = record_size(kept, size);
    if (!recorded) {
        for (const size_t index : written_) TRY(extents_[index]->begin_writing());
        return recorded;
    }
    std::erase_if(written_, [&](size_t index) { return index >= kept; });
    extents_.resize(kept);
    Result<> outcome = extents_.back()->resize(size - extents_.back()->setup().start);
    publish(*descriptor());
    return outcome;
}

Result<> Link::record_size(size_t extents, uint64_t size) {
    return edit([&](Descriptor& text) -> Result<> {
        TRY(text.set_extents(extents, size - extents_[extents - 1]->setup().start));
        const auto number = [&](std::string_view key) {
            return parse_decimal(text.get(key).value_or("")).value_or(0);
        };
        const uint64_t heads = number("ddb.geometry.heads");
        const uint64_t sectors = number("ddb.geometry.sectors");
        if (heads == 0 || sectors == 0) return {};
        return text.set("ddb.geometry.cylinders",
                        std::to_string(cylinders_of(size, heads, sectors)));
    });
}

}  // namespace vmfs::vmdk
