// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/descriptor.h"

#include <bit>

#include "volume/pointer_tree.h"

namespace vmfs {

std::string_view name_of(Provision provision) {
    constexpr std::array names{"thin", "thick", "zeroed"};
    return names.at(static_cast<size_t>(provision) - 1);
}

std::string_view name_of(Form form) {
    constexpr std::array names{"descriptor", "sub-blocks", "blocks"};
    return names.at(static_cast<size_t>(form) - 1);
}

std::vector<VolumeOffset> Window::addresses(uint64_t resource_size) const {
    std::vector<VolumeOffset> all;
    for (uint64_t left = bits; left != 0; left &= left - 1) {
        all.push_back(first + std::countr_zero(left) * resource_size);
    }
    return all;
}

uint64_t count_of(std::span<const Window> windows) {
    uint64_t count = 0;
    for (const Window& window : windows) count += std::popcount(window.bits);
    return count;
}

std::string_view Descriptor::flaw() const {
    if (!is_known(kind, FileKind::directory)) return "kind";
    if ((flags & ~(unlinked | needs_trim | has_drafts)) != 0) return "set of flags";
    if ((traits & ~(may_share | maps_device | annex_current)) != 0) return "set of traits";
    if (!is_known(provision, Provision::zeroed)) return "provisioning";
    if (!is_known(form, Form::tree) || (kind == FileKind::directory && form != Form::tree))
        return "form";
    const std::array most{largest_inline_file, largest_small_file, largest_file};
    if (size > most.at(static_cast<size_t>(form) - 1)) return "size";
    if (buckets > single_indirect_leaves) return "number of buckets";
    return {};
}

bool Descriptor::has_spares() const {
    return count_of(spare_blocks) + count_of(spare_pages) > 0;
}

uint64_t Descriptor::allocated() const {
    return form == Form::sub_blocks ? round_up(size, sub_block_size) : blocks * block_size;
}

Descriptor new_descriptor(Runtime& runtime, FileKind kind, const Ownership& owner) {
    const int64_t now = runtime.wall_clock();
    return {.kind = kind,
            .serial = runtime.random() | 1,
            .form = kind == FileKind::directory ? Form::tree : Form::inline_data,
            .owner = owner,
            .created = now,
            .modified = now,
            .changed = now};
}

Result<Descriptor> expect_file(Result<Descriptor> descriptor, FileId file) {
    if (descriptor && (descriptor->kind == FileKind::free || descriptor->serial != file.serial)) {
        return fail(Code::not_found, "it has been deleted");
    }
    return descriptor;
}

}  // namespace vmfs
