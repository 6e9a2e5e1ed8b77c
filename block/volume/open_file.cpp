// SPDX-License-Identifier: GPL-2.0-or-later
// OpenFile's lock, size and commits, on the volume's loop.
#include "volume/open_file.h"
#include "volume/file_trim.h"
#include "volume/recovery.h"

#include "base/safety.h"
#include "base/text.h"

namespace vmfs {
namespace {

// How long first writes stay uncommitted when the guest does not flush.
constexpr Duration commit_interval = 5s;

}  // namespace

OpenFile::OpenFile(Mount& mount, MappingCache& cache, FileId file, std::string path)
    : mount_(mount),
      lun_(mount.disk.lun()),
      path_(std::move(path)),
      held_{file},
      io_(mount, cache, file.address),
      changing_lock_(mount.runtime),
      owning_(mount.runtime),
      gate_(mount.runtime),
      editing_(mount.runtime),
      answering_early_(mount.runtime),
      housekeeper_(mount.runtime) {}

// Needs `editing_`. Returns what it needs in its turn: verification, or solitude to copy a leaf.
Result<Need> OpenFile::meet_while_editing(Need need, uint64_t offset) {
    if (need == Need::outdating) return outdate_annex().map([] { return Need::nothing; });
    if (held_.mode != LockMode::exclusive) return Need::nothing;
    if (need == Need::commit) return io_.flush_and_commit(held_);
    if (need == Need::ownership) {
        const auto sharing = TRY(inspect_leaf(mount_, held_, offset / leaf_span));
        if (!sharing) return Need::solitude;
        TRY(io_.adopt_leaf(offset / leaf_span, *sharing));
        return Need::nothing;
    }
    if (TRY(io_.add_spares_for(held_, need))) return Need::nothing;
    // A commit frees windows in the descriptor, and pages that were promised but not used.
    if (const Need first = TRY(io_.flush_and_commit(held_)); first != Need::nothing) return first;
    if (TRY(io_.add_spares_for(held_, need))) return Need::nothing;
    RARE("a write finds the volume full");
    return out_of(need == Need::blocks ? Resource::file_block : Resource::pointer_block);
}

Result<> OpenFile::meet_alone(Need need, uint64_t offset) {
    if (need == Need::ownership && held_.mode == LockMode::exclusive)
        TRY(unshare_path(mount_, held_, offset / leaf_span));
    do {
        TRY(io_.verify());
    } while (need != Need::verification &&
             TRY(meet_while_editing(need, offset)) == Need::verification);
    return {};
}

Result<> OpenFile::meet(Need need, uint64_t offset) {
    // Every request that meets a leaf asks for it, and the first answer serves them all.
    std::unique_lock asking(owning_, std::defer_lock);
    if (need == Need::ownership) {
        asking.lock();
        if (io_.owns_leaf(offset / leaf_span)) return {};
    }
    if (need != Need::verification) {
        const std::unique_lock turn(editing_);
        if (TRY(meet_while_editing(need, offset)) == Need::nothing) return {};
    }
    const Solitude alone(*this);
    return meet_alone(need, offset);
}

Result<> OpenFile::commit_solid_grains(const Job& on_durable) {
    const std::unique_lock turn(editing_);
    const std::unique_lock until_in_place(answering_early_);
    return held_.mode == LockMode::exclusive ? io_.commit(held_, on_durable) : Result<>();
}

Result<Descriptor> OpenFile::descriptor() {
    const Terms terms = lun_.bounded();
    if (!answering_early_.try_lock_shared_until(mount_.runtime.now() + terms.patience))
        return fail(Code::timed_out, "{} is held up by a change to its metadata", path_);
    answering_early_.unlock_shared();
    return read_descriptor(mount_.disk.with(terms), id());
}

void OpenFile::keep_house() {
    Instant next_commit = mount_.runtime.now() + commit_interval;
    Instant next_compaction = next_commit;
    std::unique_lock lock(mutex_);
    while (!is_closed_ && lun_.lease().not_revoked()) {
        const auto called = [&] { return is_nudged_ || is_closed_; };
        housekeeper_.wait_for(lock, called, std::min(next_commit, next_compaction));
        is_nudged_ = false;
        lock.unlock();
        const Instant now = mount_.runtime.now();
        // A request that needs the same will meet any failure again, and report it.
        const Need need = now >= next_commit && io_.is_dirty() ? Need::commit : io_.wish();
        if (need != Need::nothing) (void)meet(need);
        if (now >= next_commit) next_commit = mount_.runtime.now() + commit_interval;
        if (now >= next_compaction) {
            // It holds requests off, so it gets a tenth of the time at most.
            const bool has_more = compact_a_little().value_or(false);
            const Instant end = mount_.runtime.now();
            next_compaction = has_more ? end + 9 * (end - now) : next_commit;
        }
        lock.lock();
    }
}

Result<> OpenFile::store_small(SmallContent content, bool as_tree) {
    const Descriptor after = TRY(write_small_file(mount_, held_, content, as_tree));
    io_.reset(after.size);
    is_tree_ = after.form == Form::tree;
    small_ = is_tree_ ? SmallContent() : std::move(content);
    return {};
}

Result<> OpenFile::write_copy(uint64_t offset, const SmallContent& data) {
    const Solitude alone(*this);
    TRY(check_writable(offset, data.size()));
    TRY(outdate_annex());
    if (!is_tree_ && offset + data.size() <= largest_small_file) {
        SmallContent content = small_;
        content.resize(std::max(content.size(), offset + data.size()));
        std::ranges::copy(data, content.begin() + static_cast<ptrdiff_t>(offset));
        return store_small(std::move(content), false);
    }
    if (!is_tree_) TRY(store_small(small_, true));
    TRY(write_while_alone(offset, data));
    return lun_.flush(lun_.bounded());  // it may be a FUA write
}

Result<> OpenFile::write_while_alone(uint64_t offset, ConstBytes data) {
    while (true) {
        const Need need = TRY(io_.write(offset, data, Durability::cached, true));
        if (need == Need::nothing) return {};
        TRY(meet_alone(need, offset));
    }
}

Result<> OpenFile::load() {
    const Descriptor descriptor = TRY(read_descriptor(mount_.disk, id()));
    if (descriptor.kind != FileKind::file) return fail(Code::is_directory, "it is a directory");
    if (held_.mode == LockMode::multi_writer && descriptor.provision != Provision::zeroed &&
        !descriptor.has(Descriptor::maps_device)) {
        return fail(
            Code::invalid,
            "multi-writer needs a zeroed file, and this one is {}; make it with --provision zeroed",
            name_of(descriptor.provision));
    }
    may_share_ = descriptor.has(Descriptor::may_share);
    if (held_.mode == LockMode::multi_writer && may_share_) {
        return fail(Code::invalid,
                    "multi-writer needs a file that has never had a snapshot; copy this one with "
                    "--provision zeroed");
    }
    io_.set_sharing(may_share_);
    annex_is_current_ = descriptor.has(Descriptor::annex_current);
    TRY(load_notes(descriptor));
    provision_ = descriptor.provision;
    is_nameless_ = (descriptor.flags & Descriptor::unlinked) != 0;
    is_tree_ = descriptor.form == Form::tree;
    if (sabotaged(Sabotage::keep_cache_when_inactive) && has_mark_) return {};
    io_.reset(descriptor.size);
    small_.clear();
    if (is_tree_ || held_.mode == LockMode::free) return {};
    const auto content = TRY(mount_.disk.read_raw(mount_.disk.after(id().address, 2), 2));
    small_ = TRY(read_small_file(mount_.disk, mount_.layout(), id().address, descriptor, content));
    return {};
}

// A crash or a shrink can leave bytes past the end, which growth must not bring back. Needs
// solitude, and nothing uncommitted.
Result<> OpenFile::clear_tail() {
    const uint64_t end = size();
    const uint64_t within = end % block_size;
    tail_is_dirty_ = false;
    if (!is_tree_ || within == 0) return {};
    const uint64_t index = end / block_size;
    const auto leaf =
        TRY(read_leaf(mount_.disk, mount_.layout(), id().address, index / mappings_per_leaf));
    const Mapping& mapping = leaf.mappings.at(index % mappings_per_leaf);
    const GrainSet tail = mapping.visible() & GrainSet::touching(within, block_size - within);
    if (tail.empty()) return {};
    const uint64_t length = tail.hull().second * grain_size - within;
    const Buffer grains = TRY(read_masked(lun_, mapping, within, length, mount_.disk.terms()));
    const Bytes beyond = grains.bytes(within % grain_size, length);
    if (is_zero(beyond)) return {};

    RARE("bytes past the end are cleared");
    std::ranges::fill(beyond, 0);
    if (!may_share_) {
        const VolumeOffset first = mapping.block + round_down(within, grain_size);
        return mount_.disk.insisting().write({}, std::array{DataWrite{first, grains.bytes()}});
    }
    tail_is_dirty_ = true;
    auto written = write_while_alone(round_down(end, grain_size), grains.bytes());
    io_.cut_back_to(end);
    TRY(std::move(written));
    TRY(meet_alone(Need::commit));
    TRY(io_.check_no_loss());
    tail_is_dirty_ = false;
    return {};
}

Result<> OpenFile::prepare_for_writing() {
    Descriptor descriptor = TRY(read_descriptor(mount_.disk, id()));
    // Another member may have taken a snapshot while the lock was shared. If it was the first,
    // the reads in flight are not counted, and must end before a write can free a block.
    const bool could_share = std::exchange(may_share_, descriptor.has(Descriptor::may_share));
    io_.set_sharing(may_share_);
    if (may_share_ && !could_share) {
        const Solitude after_those_reads(*this);
    }
    if (descriptor.flags != 0 && (descriptor.flags & Descriptor::unlinked) == 0) {
        const Solitude alone(*this);
        io_.reset(descriptor.size);
        TRY(tidy_file(mount_, held_));
        descriptor = TRY(read_descriptor(mount_.disk, id()));
    }
    for (const auto& [windows, kind] :
         {std::pair(std::span<const Window>(descriptor.spare_blocks), Resource::file_block),
          std::pair(std::span<const Window>(descriptor.spare_pages), Resource::pointer_block)}) {
        for (const Window& window : windows) {
            for (const VolumeOffset spare : window.addresses(mount_.layout().size_of(kind))) {
                TRY(mount_.layout().seat_of(kind, spare));
            }
        }
    }
    io_.adopt_spares(descriptor);
    // Damage there fails the requests that go there, and leaves the rest of the file usable.
    std::optional<Solitude> alone;
    if (may_share_ && size() % block_size != 0) alone.emplace(*this);
    auto cleared = clear_tail();
    return failed_with(cleared, Code::corrupt) || tail_is_dirty_ ? Result<>() : cleared;
}

Result<> OpenFile::start(const HeldLock& held) {
    held_.mode = held.mode;
    held_.generation = held.generation;
    lock_generation_ = held.generation;
    auto ready = [&] {
        const Solitude alone(*this);
        return load();
    }();
    if (ready && held.mode == LockMode::exclusive) ready = prepare_for_writing();
    if (!ready) {
        if (std::exchange(held_.mode, LockMode::free) != LockMode::free)
            TRY(mount_.file_locks->release(held));
        return about(path_, ready);
    }
    mode_ = held.mode;
    if (!std::exchange(has_housekeeper_, true))
        mount_.service.spawn([self = shared_from_this()] { self->keep_house(); });
    return {};
}

// The lock must not go while a write to the mapped LUN may still land.
Result<> OpenFile::finish_device_writes() {
    TRY(device_->lun().await_lost_writes());
    return device_->flush();
}

// Needs solitude. Makes all writes durable, and records the time of the last.
Result<> OpenFile::finish_writing() {
    if (device_ && is_modified_ && mode_ != LockMode::shared) TRY(finish_device_writes());
    if (mode_ == LockMode::multi_writer) return lun_.flush(mount_.disk.terms());
    if (mode_ != LockMode::exclusive || !is_modified_) return {};
    TRY(meet_alone(Need::commit));
    TRY(edit_file(mount_, held_, [](Node& node) -> Result<> {
        node.touch();
        return {};
    }));
    is_modified_ = false;
    return {};
}

Result<> OpenFile::take_lock(LockMode mode, bool activation) {
    TRY(start(TRY(mount_.file_locks->acquire({id(), path_, mode, LockPurpose::open, activation}))));
    return std::exchange(has_mark_, false) ? mount_.file_locks->disown_mark(id()) : Result<>();
}

Result<> OpenFile::change_lock(LockMode mode, bool activation) {
    const std::unique_lock turn(changing_lock_);
    if (is_closed_) return fail(Code::cancelled, "{} has been closed", path_);
    if (mode == mode_) return {};
    if (mode_ == LockMode::free) return take_lock(mode, activation);
    // Between shared and exclusive nobody else can write, so what is cached stays true,
    // and readers need not be held off.
    if (mode_ == LockMode::shared && mode == LockMode::exclusive) {
        const HeldLock held =
            TRY(mount_.file_locks->acquire({.file = id(), .path = path_, .upgrade = true}));
        held_.mode = held.mode;
        lock_generation_ = held_.generation = held.generation;
        auto ready = about(path_, prepare_for_writing());
        if (ready) mode_ = mode;
        if (!ready) held_.mode = TRY(mount_.file_locks->downgrade(held_)).mode;
        return ready;
    }
    if (mode_ != LockMode::exclusive || mode != LockMode::shared) {
        return fail(Code::invalid, "{}: a {} lock cannot become a {} one", path_, name_of(mode_),
                    name_of(mode));
    }
    TRY(meet(Need::commit));
    if (device_) TRY(finish_device_writes());
    const std::unique_lock editing(editing_);
    if (io_.is_dirty()) return fail(Code::locked, "{} is still being written", path_);
    mode_ = LockMode::shared;
    io_.adopt_spares({});
    auto tidied =
        edit_file(mount_, held_, [&](Node& node) -> Result<> {
            if (is_modified_) node.touch();
            return {};
        }).and_then([&](const Descriptor&) { return return_spares(mount_, held_, Wear::unused); });
    is_modified_ = false;
    held_.mode = TRY(mount_.file_locks->downgrade(held_)).mode;
    return tidied;
}

// The spares stay in the descriptor, for the destination.
Result<> OpenFile::hand_over() {
    const std::unique_lock turn(changing_lock_);
    const Solitude alone(*this);
    if (mode_ == LockMode::free) return {};
    if (is_nameless_)
        return fail(Code::invalid, "{} has no name yet, so nobody could take it", path_);
    TRY(finish_writing());
    TRY(about(path_, io_.check_no_loss()));
    mode_ = LockMode::free;
    if (!sabotaged(Sabotage::keep_cache_when_inactive)) io_.reset(size());
    has_mark_ = true;
    return mount_.file_locks->hand_over({id(), std::exchange(held_.mode, LockMode::free)});
}

Result<> OpenFile::resize_alone(uint64_t size, std::optional<Provision> provision) {
    if (mode_ == LockMode::multi_writer)
        return fail(Code::denied, "{} cannot be resized while it is multi-writer", path_);
    TRY(check_writable(size, 0));
    if (device_) {
        return size == device_->bytes()
                   ? Result<>()
                   : fail(Code::unsupported, "{} stands for a LUN, which only the array can resize",
                          path_);
    }
    TRY(outdate_annex());
    // A thick or zeroed file stays so, whatever is asked for.
    const Provision how = this->size() == 0 && provision
                              ? *provision
                              : std::max(provision.value_or(Provision::thin), provision_.load());
    if (!is_tree_) {
        const bool stays_small =
            size <= largest_small_file &&
            (how == Provision::thin || (size <= small_.size() && !small_.empty()));
        SmallContent content = small_;
        if (stays_small) content.resize(size);
        TRY(store_small(std::move(content), !stays_small));
        if (stays_small) return {};
    }
    TRY(meet_alone(Need::commit));
    const uint64_t old_size = this->size();
    if (tail_is_dirty_ && size > old_size) TRY(about(path_, clear_tail()));
    io_.reset(old_size);
    auto resized = return_spares(mount_, held_, Wear::unused);
    if (resized)
        resized = size < old_size ? shrink_file(mount_, held_, size)
                                  : grow_file(mount_, held_, size, how);
    // Without knowing the size, we could write where blocks are being taken away.
    TRY(mount_.vital(load()));
    if (size < old_size) {
        if (auto cleared = clear_tail(); !tail_is_dirty_) TRY(mount_.vital(std::move(cleared)));
    }
    // Blocks may be left past the end, so a write there must come this way first.
    if (!resized) tail_is_dirty_ = true;
    return about(path_, resized);
}

Result<> OpenFile::resize(uint64_t size, std::optional<Provision> provision) {
    const Solitude alone(*this);
    return resize_alone(size, provision);
}

Result<> OpenFile::link(const VolumePath& path, IfExists if_exists) {
    const Solitude alone(*this);
    TRY(check_exclusive());
    TRY(finish_writing());
    TRY(about(path_, io_.check_no_loss()));
    TRY(link_file(mount_, held_, path, if_exists));
    is_nameless_ = false;
    return {};
}

Result<> OpenFile::unlink(const VolumePath& path) {
    const Solitude alone(*this);
    TRY(check_exclusive());
    return unlink_file(mount_, held_, path);
}

Result<> OpenFile::set_attributes(const Ownership& owner, int64_t modified) {
    const Solitude alone(*this);
    TRY(check_exclusive());
    TRY(finish_writing());
    TRY(edit_file(mount_, held_, [&](Node& node) -> Result<> {
        node.touch();
        node.descriptor.owner = owner;
        node.descriptor.modified = modified;
        return {};
    }));
    return {};
}

Result<> OpenFile::close() {
    {
        const std::lock_guard lock(mutex_);
        is_closed_ = true;
        housekeeper_.notify_all();
    }
    const std::unique_lock turn(changing_lock_);
    const Solitude alone(*this);
    if (std::exchange(has_mark_, false)) TRY(mount_.file_locks->disown_mark(id()));
    if (mode_ == LockMode::free) return {};
    auto result = finish_writing();
    if (result) result = io_.check_no_loss();
    if (mode_.exchange(LockMode::free) == LockMode::exclusive) {
        auto tidied = result ? return_spares(mount_, held_, Wear::unused) : Result<>();
        if (tidied) tidied = tidy_file(mount_, held_);
        if (!tidied) mount_.recovery->put_off_deleting(id());
        if (result) result = std::move(tidied);
    }
    io_.reset(0);
    TRY(mount_.file_locks->release({id(), std::exchange(held_.mode, LockMode::free)}));
    return about(path_, result);
}

}  // namespace vmfs
