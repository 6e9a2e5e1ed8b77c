// SPDX-License-Identifier: GPL-2.0-or-later
// Where the builder puts a file's bytes, and the addresses that lead to them.
#include "unit/esxi/builder/builder.h"

namespace vmfs::esxi::build {
namespace {

constexpr uint64_t blocks_in_large = 512;
// So that a thick file of any size takes little real space.
constexpr uint64_t most_stale_blocks = 600;

// Where the next data is, at or after `offset`; `size` if there is none.
uint64_t next_data(ByteStore& content, uint64_t offset, uint64_t size) {
    while (offset < size) {
        const Run run = sure(content.describe(offset, size - offset));
        if (!run.zeros) return offset;
        offset += run.length;
    }
    return size;
}

Buffer bytes_from(ByteStore& content, uint64_t offset, uint64_t length) {
    Buffer bytes(length);
    sure(content.read(offset, bytes));
    return bytes;
}

}  // namespace

uint64_t Builder::take_blocks(uint64_t count) {
    const uint64_t first = round_up(next_block_, count);
    next_block_ = first + count;
    INVARIANT(next_block_ * plan_.block_size <= luns_.size());
    return first;
}

uint64_t Builder::block_address(uint64_t block) const {
    return six_ ? (block % 512) << 51 | (block / 512) << 15 | 1 : block << 6 | 1;
}

uint64_t Builder::group_size(const Pool& pool) const {
    return pool.clusters * (2 * alignment_ + pool.per_cluster * pool.resource_size);
}

uint64_t Builder::place_in(Pool& pool, uint64_t offset) {
    while (pool.blocks.size() * plan_.block_size <= offset) pool.blocks.push_back(take_blocks(1));
    return pool.blocks[offset / plan_.block_size] * plan_.block_size + offset % plan_.block_size;
}

Builder::Resource Builder::take_resource(Pool& pool) {
    const uint64_t number = pool.used++;
    const uint64_t per_group = pool.clusters * pool.per_cluster;
    const uint64_t offset = 0x10000 + number / per_group * group_size(pool) +
                            pool.clusters * 2 * alignment_ +
                            number % per_group * pool.resource_size;
    const uint64_t resource = number % pool.per_cluster;
    uint64_t address = number / pool.per_cluster << 6 | pool.address_type;
    if (pool.address_type == 4) {
        address |= resource << 22;
    } else {
        address |= six_ ? resource << 56 : resource % 16 << 28 | resource / 16 << 3;
    }
    return {address, offset};
}

// A resource can lie across two blocks of its file, so it is written in small steps.
uint64_t Builder::store_resource(Pool& pool, ConstBytes bytes, uint64_t* place) {
    const Resource resource = take_resource(pool);
    place_in(pool, resource.offset + pool.resource_size - 1);
    for (size_t at = 0; at < bytes.size(); at += 1024) {
        const ConstBytes step = bytes.subspan(at, std::min<size_t>(1024, bytes.size() - at));
        if (!is_zero(step)) luns_.write(place_in(pool, resource.offset + at), step);
    }
    if (place != nullptr && *place == 0) *place = place_in(pool, resource.offset);
    return resource.address;
}

FilePlan::Shape Builder::smallest_shape(uint64_t size, bool may_be_resident) const {
    const uint64_t direct = (six_ ? 320 : 256) * plan_.block_size;
    if (may_be_resident && size <= (six_ ? 3584 : 1024)) return Shape::resident;
    if (size <= sub_blocks_.resource_size) return Shape::sub_blocks;
    if (size <= direct) return Shape::blocks;
    return size <= direct * (six_ ? 8192 : 1024) ? Shape::pointers : Shape::indirect;
}

void Builder::store(Node& node, ByteStore& content, FilePlan plan) {
    Body body{plan.shape, sure(content.size())};
    if (body.shape == Shape::smallest) body.shape = smallest_shape(body.size, true);
    if (body.shape == Shape::resident) {
        write_descriptor(node, body, bytes_from(content, 0, body.size).bytes());
        return;
    }
    if (body.shape == Shape::sub_blocks) {
        const uint64_t step = sub_blocks_.resource_size;
        for (uint64_t at = next_data(content, 0, body.size); at < body.size;
             at = next_data(content, round_down(at, step) + step, body.size)) {
            const Buffer bytes = bytes_from(content, round_down(at, step), step);
            body.addresses[at / step] = store_resource(sub_blocks_, bytes.bytes(), &node.content) |
                                        (plan.copy_on_write ? 0x20 : 0);
        }
    } else {
        store_blocks(node, content, plan, body);
    }
    write_descriptor(node, std::move(body));
}

void Builder::store_blocks(Node& node, ByteStore& content, FilePlan plan, Body& body) {
    const uint64_t block_size = plan_.block_size;
    const uint64_t flags = plan.copy_on_write ? (six_ ? 0x20 : 0x10) : 0;
    const Buffer stale(512);
    std::fill_n(stale.data(), stale.size(), 0xee);
    uint64_t data = next_data(content, 0, body.size);
    uint64_t large = 0;  // the first block of the large block that is being filled
    for (uint64_t index = 0; index * block_size < body.size; ++index) {
        if (index % blocks_in_large == 0) large = 0;
        if (!plan.thick && large == 0) {
            if (data == body.size) break;
            index = data / block_size;
        }
        const uint64_t group = round_down(index, blocks_in_large);
        if (plan.large_blocks && large == 0 &&
            (group + blocks_in_large) * block_size <= body.size) {
            large = take_blocks(blocks_in_large);
            index = group;
        }
        if (plan.scattered) take_blocks(1);
        const uint64_t block = large != 0 ? large + index - group : take_blocks(1);
        uint64_t address = large != 0 ? large / blocks_in_large << 15 | 7 : block_address(block);
        if (node.content == 0) node.content = block * block_size;

        const uint64_t end = std::min(body.size, (index + 1) * block_size);
        if (data >= end) {
            address |= six_ ? 0x80 : 0x20;
            if (++body.unwritten <= most_stale_blocks)
                luns_.write(block * block_size, stale.bytes());
        }
        while (data < end) {
            const uint64_t length = sure(content.describe(data, end - data)).length;
            luns_.write(block * block_size + data % block_size,
                        bytes_from(content, data, length).bytes());
            data = next_data(content, data + length, body.size);
        }
        body.addresses[index] = address | flags;
    }
}

SparseStore Builder::encode_table(const Addresses& addresses) const {
    SparseStore table;
    for (const auto& [index, address] : addresses) {
        if (six_) {
            table.put<uint64_t>(8 * index, address);
        } else {
            table.put<uint32_t>(4 * index, address);
        }
    }
    return table;
}

Builder::Addresses Builder::add_pointer_level(const Addresses& below, Pool& pool) {
    const uint64_t fan_out = six_ ? 8192 : 1024;
    std::map<uint64_t, Addresses> blocks;
    for (const auto& [index, address] : below) blocks[index / fan_out][index % fan_out] = address;
    Addresses above;
    for (const auto& [index, addresses] : blocks) {
        SparseStore table = encode_table(addresses);
        above[index] = store_resource(pool, bytes_from(table, 0, sure(table.size())).bytes());
    }
    return above;
}

void Builder::write_descriptor(const Node& node, Body body, ConstBytes resident) {
    constexpr std::array<uint32_t, 7> modes{0, 0x10d1, 2, 1, 3, 5, 0x10d0};
    const bool small = body.shape == Shape::resident || body.shape == Shape::sub_blocks;
    SparseStore out(descriptors_.resource_size);
    out.put<uint32_t>(0x00, 0x10c00001);
    out.put<uint64_t>(0x04, node.place);
    const uint64_t meta = alignment_;
    out.put<uint32_t>(meta + 0x00, node.address);
    out.put<uint32_t>(meta + 0x04, node.address % 1000);
    out.put<uint32_t>(meta + 0x08, node.type == 2 ? 2 : 1);
    out.put<uint32_t>(meta + 0x0c, node.type);
    out.put<uint64_t>(meta + 0x14, body.size);
    out.put<uint64_t>(meta + 0x1c, small ? sub_blocks_.resource_size : plan_.block_size);
    out.put<uint64_t>(meta + 0x24, body.addresses.size());
    for (uint32_t time = 0; time < 3; ++time) {
        out.put<uint32_t>(meta + 0x2c + uint64_t{4} * time, 1'700'000'000 + time);
    }
    out.put<uint32_t>(meta + 0x40, node.type == 2 ? 0755 : 0600);
    out.put<uint32_t>(meta + 0x44, modes.at(static_cast<size_t>(body.shape)));
    out.put<uint32_t>(meta + 0x48, body.unwritten);
    if (six_) out.put<uint32_t>(meta + 0x64, 0x66646d64);
    out.put(six_ ? 4608 : 1024, resident);
    luns_.write(node.place, out);

    Pool& usual = six_ ? sub_blocks_ : pointers_;
    Addresses top = std::move(body.addresses);
    if (body.shape >= Shape::pointers) {
        top = add_pointer_level(top, body.shape == Shape::pointers2 ? pointers2_ : usual);
    }
    if (body.shape == Shape::indirect) top = add_pointer_level(top, six_ ? usual : pointers2_);
    if (top.empty()) return;
    INVARIANT(top.rbegin()->first < (six_ ? 320 : 256));
    luns_.write(node.place + (six_ ? 5632 : 1024), encode_table(top));
}

}  // namespace vmfs::esxi::build
