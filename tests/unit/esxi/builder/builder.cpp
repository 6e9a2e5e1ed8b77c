// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/esxi/builder/builder.h"

namespace vmfs::esxi::build {
namespace {

std::string parent_of(const std::string& path) {
    return path.substr(0, std::max<size_t>(path.rfind('/'), 1));
}

}  // namespace

// The clusters and groups are smaller than ESXi's, so that small volumes have many.
Builder::Builder(const VolumePlan& plan, Stores stores)
    : plan_(plan),
      six_(plan.version == 6),
      alignment_(six_ ? 4096 : 512),
      luns_(plan, std::move(stores)),
      next_block_(divide_up((six_ ? 7 : 4) * MiB, plan.block_size)),
      descriptors_{4, 32, 4, six_ ? 8192U : 2048U},
      sub_blocks_{2, six_ ? 4U : (plan.dense_sub_blocks ? 64U : 16U), 2, six_ ? 64 * KiB : 8 * KiB},
      pointers_{3, six_ ? 0U : 16U, 2, six_ ? 64 * KiB : 4 * KiB},
      pointers2_{5, 16, 2, pointers_.resource_size} {
    add_node("/", 2);
    for (const char* name : {"fbb", "fdc", "pbc", "sbc", "vh", "pb2"}) {
        add_node(fmt::format("/.{}.sf", name), 5);
    }
    write_header();
    const Buffer slots((six_ ? 4 : 1) * MiB);
    for (uint64_t at = 0; at < slots.size(); at += alignment_) {
        store_le<uint32_t>(slots.bytes(), at, 0xabcdef01);
        store_le<uint64_t>(slots.bytes(), at + 4, 3 * MiB + at);
    }
    luns_.write(3 * MiB, slots.bytes());
}

void Builder::write_header() {
    SparseStore header;
    header.put<uint32_t>(0x00, 0x2fabf15e);
    header.put<uint32_t>(0x04, six_ ? 24 : 14);
    header.put<uint8_t>(0x08, six_ ? 82 : 81);
    put_uuid(header, 0x09, plan_.identity, 2);
    header.put<uint32_t>(0x19, plan_.dense_sub_blocks ? 6 : 2);
    header.put(0x1d, bytes_of(plan_.label));
    header.put<uint64_t>(0xa1, plan_.block_size);
    put_uuid(header, 0xb1, plan_.identity, 1);
    header.put<uint32_t>(0xd1, 0x10000);
    header.put<uint32_t>(0xd5, descriptors_.clusters);
    header.put<uint32_t>(0xd9, sub_blocks_.resource_size);
    header.put<uint64_t>(0xe1, lock_of("/.pb2.sf"));
    if (six_) {
        header.put<uint32_t>(0x134, 4096);
        header.put<uint16_t>(0x138, 9);
        header.put<uint32_t>(0x148, 2 * MiB);
    }
    luns_.write(2 * MiB, header);
}

Builder::Node& Builder::add_node(const std::string& path, uint32_t type) {
    INVARIANT(path.starts_with('/') && !nodes_.contains(path));
    const Resource resource = take_resource(descriptors_);
    Node& node = nodes_[path] = {type, static_cast<uint32_t>(resource.address),
                                 place_in(descriptors_, resource.offset)};
    if (path != "/") add_entry(path, &node);
    return node;
}

void Builder::add_entry(const std::string& path, const Node* node) {
    const std::string parent = parent_of(path);
    if (!nodes_.contains(parent)) add_directory(parent);
    nodes_.at(parent).entries.emplace_back(path.substr(path.rfind('/') + 1), node);
}

void Builder::add_directory(const std::string& path, uint64_t stride) {
    add_node(path, 2).stride = stride;
}

void Builder::add_file(const std::string& path, ByteStore& content, FilePlan plan) {
    store(add_node(path, 3), content, plan);
}

void Builder::add_text(const std::string& path, std::string_view text, FilePlan plan) {
    SparseStore content(text);
    add_file(path, content, plan);
}

void Builder::add_link(const std::string& path, std::string_view target) {
    SparseStore content(target);
    store(add_node(path, 4), content, {six_ ? Shape::smallest : Shape::sub_blocks});
}

void Builder::add_hard_link(const std::string& path, const std::string& existing) {
    add_entry(path, &nodes_.at(existing));
}

void Builder::add_deleted(const std::string& path) {
    add_entry(path, nullptr);
}

void Builder::add_raw_device_map(const std::string& path, uint64_t size) {
    using namespace std::string_view_literals;
    const auto lun = "\3\4\x09\0\0\0ACME    Array           1.0 \x60\x01\x02\x03"sv;
    write_descriptor(add_node(path, 6), {Shape::resident, size}, bytes_of(lun));
    poke<uint32_t>(metadata_of(path) + 0x44, 0);
}

void Builder::write_pool(const std::string& path, Pool& pool, Shape shape) {
    const uint64_t clusters = pool.per_cluster == 0 ? 0 : divide_up(pool.used, pool.per_cluster);
    SparseStore header;
    header.put<uint32_t>(0x00, pool.per_cluster);
    header.put<uint32_t>(0x04, pool.clusters);
    header.put<uint32_t>(0x08, 0x10000);
    header.put<uint32_t>(0x0c, pool.resource_size);
    header.put<uint32_t>(0x10, group_size(pool));
    header.put<uint32_t>(0x14, pool.used);
    header.put<uint32_t>(0x18, divide_up(clusters, pool.clusters));
    if (six_) header.put<uint32_t>(0x20, 0x72666d64);
    Node& node = nodes_.at(path);
    node.content = place_in(pool, 0);
    luns_.write(node.content, header);

    Body body{.size = pool.blocks.size() * plan_.block_size};
    body.shape = pool.blocks.size() > 256 ? Shape::pointers2 : shape;
    for (const uint64_t block : pool.blocks) {
        body.addresses.emplace(body.addresses.size(), block_address(block));
    }
    write_descriptor(node, std::move(body));
}

void Builder::finish() {
    for (auto& [path, node] : nodes_) {
        if (node.type != 2) continue;
        SparseStore content = encode_directory(node, nodes_.at(parent_of(path)));
        // The root cannot be in a sub-block: Debian's readers find .sbc.sf through it.
        const Shape shape = smallest_shape(sure(content.size()), false);
        store(node, content, {path == "/" ? std::max(shape, Shape::blocks) : shape});
    }
    Body start{.size = (six_ ? 7 : 4) * MiB};
    for (uint64_t block = 0; block * plan_.block_size < start.size; ++block) {
        start.addresses[block] = block_address(block);
    }
    write_descriptor(nodes_.at("/.vh.sf"), std::move(start));
    Pool allocation{0, six_ ? 4U : 200U, 2, six_ ? 8192U : 0U};
    write_pool("/.fbb.sf", allocation, Shape::blocks);
    write_pool("/.fdc.sf", descriptors_, Shape::blocks);
    write_pool("/.sbc.sf", sub_blocks_,
               plan_.sub_blocks_behind_pointers ? Shape::pointers2 : Shape::blocks);
    write_pool("/.pbc.sf", pointers_, Shape::blocks);
    write_pool("/.pb2.sf", pointers2_, Shape::blocks);
    write_allocation(allocation);
}

void Builder::set_lock(const std::string& path, uint32_t mode,
                       const std::vector<HostPlan>& holders) {
    const uint64_t lock = lock_of(path);
    SparseStore rest(0x144 - 0x24);  // from the mode on
    rest.put<uint32_t>(0, mode);
    if (mode == 1) {
        poke<uint64_t>(lock + 0x0c, slot_of(holders.at(0)));
        poke<uint64_t>(lock + 0x14, holders[0].generation);
        put_uuid(rest, 4, holders[0].number, 3);
    } else {
        rest.put<uint32_t>(0x1c, holders.size());
        for (size_t index = 0; index < holders.size(); ++index) {
            rest.put<uint64_t>(0x20 + 32 * index, slot_of(holders[index]));
            rest.put<uint64_t>(0x28 + 32 * index, holders[index].generation);
            put_uuid(rest, 0x30 + 32 * index, holders[index].number, 3);
        }
    }
    luns_.write(lock + 0x24, rest);
}

void Builder::beat(HostPlan host, uint64_t uptime, bool in_use) {
    SparseStore slot;
    slot.put<uint32_t>(0x00, in_use ? 0xabcdef02 : 0xabcdef01);
    slot.put<uint64_t>(0x04, slot_of(host));
    slot.put<uint64_t>(0x0c, host.generation);
    slot.put<uint64_t>(0x14, uptime);
    put_uuid(slot, 0x1c, host.number, 3);
    slot.put(0x36, bytes_of(fmt::format("192.0.2.{}", host.number)));
    luns_.write(slot_of(host), slot);
}

void Builder::give_journal(HostPlan host, bool waiting) {
    const uint64_t journal = take_blocks(2) * plan_.block_size;
    luns_.write(journal, bytes_of("6JSF"));
    luns_.write(journal + 4 * KiB, bytes_of("TO6J"));
    luns_.write(journal + 8 * KiB, bytes_of(waiting ? "HT6J" : "TO6J"));
    poke<uint64_t>(slot_of(host) + 0x64, journal);
}

}  // namespace vmfs::esxi::build
