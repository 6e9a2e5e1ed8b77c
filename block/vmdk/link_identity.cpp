// SPDX-License-Identifier: GPL-2.0-or-later
// What a link's descriptor says of its place in a chain: its CID, its parent and its database.
#include "base/text.h"
#include "vmdk/lineage.h"
#include "vmdk/link.h"

namespace vmfs::vmdk {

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

}  // namespace vmfs::vmdk
