// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/small_file.h"

#include "volume/file_space.h"
#include "volume/pointer_tree.h"

namespace vmfs {
namespace {

// Up to `length` bytes from `offset`, padded with zeros to a multiple of `unit`.
Buffer padded_part(const SmallContent& content, size_t offset, size_t length, size_t unit) {
    const ConstBytes part =
        ConstBytes(content).subspan(offset, std::min(length, content.size() - offset));
    Buffer buffer(round_up(part.size(), unit));
    std::ranges::copy(part, buffer.data());
    return buffer;
}

Result<> store_inline(Node& node, const SmallContent& content) {
    for (size_t offset = 0; offset < content.size(); offset += Record::payload_size) {
        Record* record = TRY(node.modify(
            node.disk().after(node.content(), offset / Record::payload_size), inline_type));
        std::ranges::copy(padded_part(content, offset, Record::payload_size, 1).bytes(),
                          record->payload().begin());
    }
    return {};
}

Result<> store_in_sub_blocks(Node& node, const SmallContent& content) {
    for (size_t offset = 0; offset < content.size(); offset += sub_block_size) {
        const VolumeOffset sub_block = TRY(allocate_one(node.transaction(), Resource::sub_block));
        node.transaction().create_data(
            sub_block, padded_part(content, offset, sub_block_size, sub_block_size));
        write_pointer(*TRY(node.modify(node.content(), pointers_type)), offset / sub_block_size,
                      sub_block);
    }
    return {};
}

Result<> store_in_block(Node& node, const SmallContent& content) {
    if (is_zero(content)) return {};
    const auto supply = [&] { return allocate_one(node.transaction(), Resource::pointer_block); };
    const VolumeOffset leaf = TRY(TreeEditor(node).ensure(0, mappings_type, supply));
    const VolumeOffset block = TRY(allocate_one(node.transaction(), Resource::file_block));
    node.transaction().create_data(block, padded_part(content, 0, content.size(), grain_size));

    return set_mapping(node, leaf, 0, {block, GrainSet::touching(0, content.size())});
}

Result<Descriptor> store_as(Mount& mount, const HeldLock& held, const SmallContent& content,
                            Form form) {
    return edit_file(mount, held, [&](Node& node) -> Result<> {
        const auto old = TRY(sub_blocks_of(node));
        node.reset_content(form);
        node.descriptor.size = content.size();
        node.touch();
        const std::array stores{store_inline, store_in_sub_blocks, store_in_block};
        TRY(stores.at(static_cast<size_t>(form) - 1)(node, content));
        return release_sub_blocks(node, old);
    });
}

}  // namespace

Result<std::vector<VolumeOffset>> sub_blocks_in(const Layout& layout, const Descriptor& descriptor,
                                                const Record& pointers) {
    std::vector<VolumeOffset> sub_blocks;
    for (uint64_t index = 0; index < divide_up(descriptor.size, sub_block_size); index++) {
        sub_blocks.push_back(read_pointer(pointers, index));
        TRY(layout.seat_of(Resource::sub_block, sub_blocks.back()));
    }
    return sub_blocks;
}

Result<std::vector<VolumeOffset>> sub_blocks_of(Node& node) {
    if (node.descriptor.form != Form::sub_blocks) return std::vector<VolumeOffset>();
    return sub_blocks_in(node.layout(), node.descriptor,
                         *TRY(node.transaction().read(node.content(), pointers_type)));
}

Result<> release_sub_blocks(Node& node, const std::vector<VolumeOffset>& sub_blocks) {
    for (const VolumeOffset sub_block : sub_blocks)
        TRY(node.release(Resource::sub_block, sub_block));
    return {};
}

Result<SmallContent> read_small_file(const Disk& disk, const Layout& layout, VolumeOffset address,
                                     const Descriptor& descriptor,
                                     std::span<const Record> content) {
    const bool is_inline = descriptor.form == Form::inline_data;
    SmallContent bytes;
    for (size_t index = 0; index < content.size(); index++) {
        TRY(disk.verify(content[index], is_inline ? inline_type : pointers_type,
                        disk.after(address, 2 + index)));
        if (is_inline)
            bytes.insert(bytes.end(), content[index].payload().begin(),
                         content[index].payload().end());
    }
    if (!is_inline) {
        for (const VolumeOffset sub_block : TRY(sub_blocks_in(layout, descriptor, content[0]))) {
            bytes.resize(bytes.size() + sub_block_size);
            TRY(disk.read_data(sub_block, Bytes(bytes).last(sub_block_size)));
        }
    }
    bytes.resize(descriptor.size);
    return bytes;
}

Result<Descriptor> write_small_file(Mount& mount, const HeldLock& held, const SmallContent& content,
                                    bool as_tree) {
    INVARIANT(content.size() <= largest_small_file);
    if (!as_tree) {
        auto stored =
            store_as(mount, held, content,
                     content.size() <= largest_inline_file ? Form::inline_data : Form::sub_blocks);
        if (!failed_with(stored, Code::no_space)) return stored;
    }
    return store_as(mount, held, content, Form::tree);
}

}  // namespace vmfs
