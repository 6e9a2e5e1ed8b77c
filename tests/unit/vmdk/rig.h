// SPDX-License-Identifier: GPL-2.0-or-later
// What the VMDK tests share.
#pragma once

#include "unit/test.h"
#include "unit/vmdk/memory_folder.h"

namespace vmfs::test {

using namespace vmdk;

// The files are on a volume, so that no path is looked up on this machine.
inline std::string in_vm(std::string_view name) {
    return fmt::format("vmfs:lun#/vm/{}", name);
}

inline std::string le32(uint32_t value) {
    std::string bytes(4, 0);
    store_le<uint32_t>(writable_bytes(bytes), 0, value);
    return bytes;
}

inline Result<> fill(ByteStore& disk, uint64_t offset, uint64_t length, char byte) {
    return disk.write(offset, bytes_of(std::string(length, byte)), Durability::cached);
}

inline Result<std::string> fetch(ByteStore& disk, uint64_t offset, uint64_t length) {
    std::string bytes(length, '?');
    TRY(disk.read(offset, writable_bytes(bytes)));
    return bytes;
}

inline bool holds(ByteStore& disk, uint64_t offset, uint64_t length, char byte) {
    return MUST(fetch(disk, offset, length)) == std::string(length, byte);
}

struct Rig {
    explicit Rig(sim::Process& process) : runtime(process), folder(process) {}

    void create(std::string_view name, const DiskSpec& spec) { create_at(in_vm(name), spec); }
    void create_at(const std::string& path, const DiskSpec& spec) {
        for (const PlannedFile& plan : MUST(plan_disk(runtime, base_name(path), spec))) {
            const std::string file = folder_of(path) + plan.name;
            folder.put(file, "");
            MUST(format_file(plan, *MUST(folder.opener()(file, OpenMode::write))));
        }
    }
    void snapshot(std::string_view name, const std::string& parent, DiskSpec spec = {}) {
        const auto below = MUST(read_descriptor(folder.opener(), path_from(in_vm(""), parent)));
        spec.parent = {hint_for(in_vm(""), parent), below.descriptor()};
        create(name, spec);
    }
    Result<std::unique_ptr<Chain>> try_open(std::string_view name, const ChainOptions& options = {},
                                            MemoryFolder* other = nullptr) {
        const Environment environment{runtime,
                                      [this](const std::string& text) { warnings += text; }, 2};
        return Chain::open(environment, (other != nullptr ? *other : folder).opener(), in_vm(name),
                           options);
    }
    std::unique_ptr<Chain> open(std::string_view name, size_t writable_links = 1) {
        return MUST(try_open(name, {.writable_links = writable_links}));
    }
    // Opens, writes and closes.
    void write(std::string_view name, uint64_t offset, uint64_t length, char byte) {
        const auto disk = open(name);
        MUST(fill(disk->top(), offset, length, byte));
        MUST(disk->close());
    }
    std::string get(std::string_view name) const { return folder.get(in_vm(name)); }
    SparseHeader header(std::string_view name) const {
        return MUST(SparseHeader::decode(bytes_of(get(name))));
    }
    Descriptor descriptor(std::string_view name) {
        return MUST(read_descriptor(folder.opener(), in_vm(name))).descriptor();
    }

    Runtime& runtime;
    MemoryFolder folder;
    std::string warnings;
};

inline void with_rig(const std::function<void(Rig&)>& body, uint64_t seed = 1) {
    sim::simulate(
        [&](sim::Process& process) {
            Rig rig(process);
            body(rig);
        },
        seed);
}

}  // namespace vmfs::test

#define RIG_TEST(name)                               \
    static void name##_body(::vmfs::test::Rig& rig); \
    TEST(name) {                                     \
        ::vmfs::test::with_rig(name##_body);         \
    }                                                \
    static void name##_body(::vmfs::test::Rig& rig)
