// SPDX-License-Identifier: GPL-2.0-or-later
// OpenFile's snapshots, notes and bitmaps, on the volume's loop.
#include "volume/open_file.h"
#include "volume/pointer_tree.h"

namespace vmfs {

constexpr uint64_t leaves_at_a_look = 16;

Result<> OpenFile::check_exclusive() {
    if (mode_ == LockMode::exclusive) return {};
    return fail(Code::read_only, "{} is not locked for writing", path_);
}

Result<> OpenFile::snapshot_into(OpenFile& copy) {
    const std::unique_lock turn(changing_lock_);
    const Solitude alone(*this);
    if (mode_ != LockMode::exclusive && mode_ != LockMode::shared)
        return fail(Code::invalid, "{} has a lock of mode {}, and so no steady contents", path_,
                    name_of(mode_));
    if (device_)
        return fail(Code::unsupported, "{} stands for a LUN, which only the array can snapshot",
                    path_);
    TRY(refuse_stale(path_, warning()));
    TRY(finish_writing());
    TRY(about(path_, io_.check_no_loss()));

    const Solitude copy_alone(copy);
    TRY(copy.check_exclusive());
    if (!is_tree_) return copy.store_small(small_, false);
    // Before the first count goes up, since a failure half-way leaves the copy sharing too.
    may_share_ = true;
    io_.set_sharing(true);
    TRY(about(path_, share_tree(mount_, held_, copy.held_)));
    TRY(mount_.vital(copy.load()));
    copy.tail_is_dirty_ = size() % block_size != 0;
    return {};
}

Result<> OpenFile::take_contents_of(OpenFile& other) {
    const Solitude alone(*this);
    const Solitude other_alone(other);
    TRY(check_exclusive());
    TRY(other.check_exclusive());
    if (device_)
        return fail(Code::unsupported, "{} stands for a LUN, and cannot be reverted", path_);
    TRY(refuse_stale(path_, warning()));
    TRY(meet_alone(Need::commit));
    io_.reset(size());
    TRY(return_spares(mount_, held_, Wear::unused));
    TRY(trade_contents(mount_, held_, other.held_));
    TRY(mount_.vital(load()));
    TRY(mount_.vital(other.load()));
    tail_is_dirty_ = is_tree_ && size() % block_size != 0;
    return {};
}

Result<uint64_t> OpenFile::fold(uint64_t leaf, uint64_t budget) {
    const Solitude alone(*this);
    TRY(check_exclusive());
    TRY(meet_alone(Need::commit));
    io_.forget_range(leaf * leaf_span, (leaf + 1) * leaf_span);
    return fold_leaf(mount_, held_, leaf, budget);
}

Result<uint64_t> OpenFile::compact() {
    TRY(check_exclusive());
    TRY(meet(Need::commit));
    uint64_t freed = 0;
    if (TRY(read_descriptor(mount_.disk, id())).bases == 0) return freed;
    for (uint64_t leaf = 0; leaf < data_leaves; mount_.service.note_progress()) {
        if (!TRY(find_foldable(mount_, id(), leaf, leaves_at_a_look))) continue;
        const uint64_t blocks = TRY(fold(leaf, 16 * MiB));
        freed += blocks * block_size;
        if (blocks == 0) leaf++;
    }
    return freed;
}

// Returns whether there is more to do at once.
Result<bool> OpenFile::compact_a_little() {
    if (!mount_.settings.is_resident || !compacts_ || !may_share_ || mode_ != LockMode::exclusive ||
        TRY(read_descriptor(mount_.disk, id())).bases == 0)
        return false;
    if (next_to_compact_ * leaf_span >= size()) next_to_compact_ = 0;
    if (!TRY(find_foldable(mount_, id(), next_to_compact_, leaves_at_a_look))) return false;
    if (TRY(fold(next_to_compact_, MiB)) > 0) return true;
    next_to_compact_++;
    return false;
}

std::string OpenFile::warning() {
    const std::lock_guard lock(mutex_);
    return warning_;
}

Result<> OpenFile::load_notes(const Descriptor& descriptor) {
    const auto notes = descriptor.notes ? TRY(read_notes(mount_, id())) : std::vector<Note>();
    if (descriptor.has(Descriptor::maps_device) && !device_)
        device_ = TRY(RawDevice::open(mount_, TRY(mapping_in(notes))));
    const std::lock_guard lock(mutex_);
    warning_ = warning_in(notes);
    return {};
}

Result<> OpenFile::set_note(const Note& note) {
    const std::unique_lock turn(editing_);
    TRY(check_exclusive());
    const auto notes = TRY(about(path_, write_note(mount_, held_, note)));
    const std::lock_guard lock(mutex_);
    warning_ = warning_in(notes);
    return {};
}

Result<> OpenFile::become_mapping(const DeviceMapping& mapping) {
    TRY(set_note(note_of(mapping)));
    const Solitude alone(*this);
    TRY(check_exclusive());
    TRY(edit_file(mount_, held_, [&](Node& node) -> Result<> {
        node.reset_content(Form::tree);
        node.descriptor.size = mapping.size;
        node.descriptor.traits |= Descriptor::maps_device;
        return {};
    }));
    return {};
}

Result<std::vector<StoredBitmap>> OpenFile::bitmaps(bool with_bits) {
    const std::unique_lock turn(editing_);
    return about(path_, read_bitmaps(mount_, id(), with_bits));
}

Result<> OpenFile::store_bitmaps(const std::vector<StoredBitmap>& bitmaps, bool are_final) {
    const Solitude alone(*this);
    TRY(check_exclusive());
    if (device_)
        return fail(Code::unsupported, "{} stands for a LUN, and cannot keep bitmaps", path_);
    if (!is_tree_) TRY(store_small(small_, true));
    // A write that a crash can still undo would be missing from the next backup's bitmap.
    if (are_final) TRY(finish_writing());
    TRY(about(path_, io_.check_no_loss()));
    // Set first: if the outcome is unknown, the next write must still clear the trait.
    annex_is_current_ = true;
    TRY(about(path_, write_bitmaps(mount_, held_, bitmaps, are_final)));
    annex_is_current_ = are_final && !bitmaps.empty();
    return {};
}

// Needs `editing_`.
Result<> OpenFile::outdate_annex() {
    if (!annex_is_current_ || (mode_ != LockMode::exclusive && mode_ != LockMode::multi_writer))
        return {};
    TRY(change_traits(mount_, held_, 0, Descriptor::annex_current));
    annex_is_current_ = false;
    return {};
}

}  // namespace vmfs
