// SPDX-License-Identifier: GPL-2.0-or-later
// Makes VMFS-5 and VMFS-6 volumes for the tests. It shares no code or constant with
// block/esxi, so that one slip cannot be in both. It leaves out the allocation bitmaps
// and the directories' hash tables, which only a writer needs: ESXi cannot mount these.
#pragma once

#include "unit/esxi/builder/luns.h"

namespace vmfs::esxi::build {

struct FilePlan {
    // `smallest` takes the first of the others that can hold the file, but pointers2.
    enum class Shape { smallest, resident, sub_blocks, blocks, pointers, pointers2, indirect };
    Shape shape = Shape::smallest;
    bool thick = false;         // holes become blocks "to be zeroed", with stale bytes in them
    bool large_blocks = false;  // for each whole 512 MiB that has data; VMFS-6 only
    bool scattered = false;     // no two blocks touch
    bool copy_on_write = false;
};

// An ESXi host. Its IP address is 192.0.2.<number>, and its slot has that number too.
struct HostPlan {
    uint32_t number = 1;
    uint64_t generation = 7;
};

class Builder {
public:
    Builder(const VolumePlan& plan, Stores stores);

    // Directories on the way are made.
    void add_file(const std::string& path, ByteStore& content, FilePlan plan = {});
    void add_text(const std::string& path, std::string_view text, FilePlan plan = {});
    void add_link(const std::string& path, std::string_view target);
    void add_hard_link(const std::string& path, const std::string& existing);
    void add_raw_device_map(const std::string& path, uint64_t size);
    // An entry that has been deleted, with its name still in place.
    void add_deleted(const std::string& path);
    // On VMFS-6, only every `stride`th block of a directory holds entries.
    void add_directory(const std::string& path, uint64_t stride = 1);
    // Later blocks come from there on.
    void skip_to(uint64_t volume_offset) { next_block_ = volume_offset / plan_.block_size; }
    // Writes the directories and the system files. Nothing can be added afterwards.
    void finish();

    // What ESXi does to a volume in use, and damage.
    void set_lock(const std::string& path, uint32_t mode, const std::vector<HostPlan>& holders);
    void beat(HostPlan host, uint64_t uptime, bool in_use = true);
    void give_journal(HostPlan host, bool waiting);
    template <typename T>
    void poke(uint64_t volume_offset, std::type_identity_t<T> value) {
        SparseStore bytes;
        bytes.put<T>(0, value);
        luns_.write(volume_offset, bytes);
    }

    // Volume offsets.
    [[nodiscard]] uint64_t lock_of(const std::string& path) const { return nodes_.at(path).place; }
    [[nodiscard]] uint64_t metadata_of(const std::string& path) const {
        return lock_of(path) + alignment_;
    }
    [[nodiscard]] uint64_t addresses_of(const std::string& path) const {
        return lock_of(path) + (six_ ? 5632 : 1024);
    }
    // Of the first byte that was stored outside the descriptor.
    [[nodiscard]] uint64_t content_of(const std::string& path) const {
        return nodes_.at(path).content;
    }
    [[nodiscard]] uint64_t slot_of(HostPlan host) const {
        return 3 * MiB + host.number * alignment_;
    }
    [[nodiscard]] const Luns& luns() const { return luns_; }

private:
    using Shape = FilePlan::Shape;
    using Addresses = std::map<uint64_t, uint64_t>;  // by index; holes are left out

    struct Node {
        uint32_t type = 0;
        uint32_t address = 0;
        uint64_t place = 0;
        uint64_t content = 0;
        uint64_t stride = 1;
        std::vector<std::pair<std::string, const Node*>> entries;  // null if deleted
    };
    // A resource file. Its blocks are taken as it grows.
    struct Pool {
        uint32_t address_type = 0;
        uint64_t per_cluster = 0;
        uint64_t clusters = 0;
        uint64_t resource_size = 0;
        uint64_t used = 0;
        std::vector<uint64_t> blocks;
    };
    struct Resource {
        uint64_t address;
        uint64_t offset;  // in its pool's file
    };
    struct Body {
        Shape shape = Shape::blocks;
        uint64_t size = 0;
        Addresses addresses;
        uint64_t unwritten = 0;
    };

    // builder.cpp
    Node& add_node(const std::string& path, uint32_t type);
    void add_entry(const std::string& path, const Node* node);
    void write_header();
    void write_pool(const std::string& path, Pool& pool, Shape shape);
    // allocation.cpp
    void write_allocation(Pool& pool);
    // storage.cpp
    uint64_t take_blocks(uint64_t count);
    [[nodiscard]] uint64_t block_address(uint64_t block) const;
    [[nodiscard]] uint64_t group_size(const Pool& pool) const;
    uint64_t place_in(Pool& pool, uint64_t offset);
    Resource take_resource(Pool& pool);
    uint64_t store_resource(Pool& pool, ConstBytes bytes, uint64_t* place = nullptr);
    [[nodiscard]] Shape smallest_shape(uint64_t size, bool may_be_resident) const;
    void store(Node& node, ByteStore& content, FilePlan plan);
    void store_blocks(Node& node, ByteStore& content, FilePlan plan, Body& body);
    [[nodiscard]] SparseStore encode_table(const Addresses& addresses) const;
    Addresses add_pointer_level(const Addresses& below, Pool& pool);
    void write_descriptor(const Node& node, Body body, ConstBytes resident = {});
    // directories.cpp
    [[nodiscard]] SparseStore encode_directory(const Node& directory, const Node& parent) const;

    const VolumePlan plan_;
    const bool six_;
    const uint64_t alignment_;
    Luns luns_;
    uint64_t next_block_ = 0;
    Pool descriptors_, sub_blocks_, pointers_, pointers2_;
    std::map<std::string, Node> nodes_;
};

}  // namespace vmfs::esxi::build
