// SPDX-License-Identifier: GPL-2.0-or-later
// A file descriptor: four records, namely its lock, this, and two of content.
#pragma once

#include "base/machine.h"
#include "volume/layout.h"

namespace vmfs {

inline constexpr uint64_t largest_file = 64 * TiB;
inline constexpr uint64_t largest_inline_file = 2 * Record::payload_size;
inline constexpr uint64_t largest_small_file = 8 * sub_block_size;

inline constexpr RecordType pointers_type{"PTRS", "pointer record"};
inline constexpr RecordType inline_type{"DATA", "inline data"};

enum class FileKind : uint32_t { free = 1, file = 2, directory = 3 };
enum class Provision : uint32_t { thin = 1, thick = 2, zeroed = 3 };
// What the two content records hold: the data itself, its sub-blocks, or the top of a tree.
enum class Form : uint32_t { inline_data = 1, sub_blocks = 2, tree = 3 };

std::string_view name_of(Provision provision);
std::string_view name_of(Form form);

// Survives renames. The serial tells a file from a later one in the same descriptor.
struct FileId {
    VolumeOffset address;
    uint64_t serial = 0;

    auto operator<=>(const FileId&) const = default;
};

// Up to 64 neighbouring resources of one cluster: bit n is the nth from `first`.
struct Window {
    VolumeOffset first;
    uint64_t bits = 0;

    [[nodiscard]] std::vector<VolumeOffset> addresses(uint64_t resource_size) const;
};

struct Descriptor {
    static constexpr RecordType type{"FILE", "file descriptor"};
    static constexpr uint32_t unlinked = 1;    // it has no name: half made, or half deleted
    static constexpr uint32_t needs_trim = 2;  // it may have blocks past its end
    static constexpr uint32_t has_drafts = 4;  // a shared pointer block is half copied
    // Traits, which unlike flags are no sign of unfinished work.
    static constexpr uint32_t may_share = 1;      // it is, or has had, a snapshot
    static constexpr uint32_t maps_device = 2;    // a raw device mapping
    static constexpr uint32_t annex_current = 4;  // its data is as when its annex was stored

    FileKind kind = FileKind::free;
    uint32_t flags = 0;
    uint64_t serial = 0;
    uint64_t size = 0;  // bytes; for a directory, entries
    Provision provision = Provision::thin;
    Form form = Form::inline_data;
    Ownership owner;
    uint32_t buckets = 0;
    int64_t created = 0;
    int64_t modified = 0;
    int64_t changed = 0;
    uint64_t blocks = 0;
    uint64_t edits = 0;     // goes up whenever this record is written
    uint64_t releases = 0;  // goes up whenever the file gives up a resource
    VolumeOffset parent;    // of a directory
    uint32_t traits = 0;
    uint64_t bases = 0;  // how many of its `blocks` lie under another
    VolumeOffset notes;
    // Taken from the allocator ahead of need. Since the descriptor lists them, mapping
    // one needs no lock but the file's, and a crash leaks nothing.
    std::array<Window, 10> spare_blocks{};
    std::array<Window, 6> spare_pages{};

    static void layout(const auto& io, auto& self) {
        io(32, self.kind);
        io(36, self.flags);
        io(40, self.serial);
        io(48, self.size);
        io(56, self.provision);
        io(60, self.form);
        io(64, self.owner.uid);
        io(68, self.owner.gid);
        io(72, self.owner.mode);
        io(76, self.buckets);
        io(80, self.created);
        io(88, self.modified);
        io(96, self.changed);
        io(104, self.blocks);
        io(112, self.edits);
        io(120, self.releases);
        io(128, self.parent);
        io(136, self.traits);
        io(144, self.bases);
        io(152, self.notes);
        size_t at = 256;
        const auto windows = [&](auto& list) {
            for (auto& window : list) {
                io(at, window.first);
                io(at + 8, window.bits);
                at += 16;
            }
        };
        windows(self.spare_blocks);
        windows(self.spare_pages);
    }
    [[nodiscard]] std::string_view flaw() const;

    [[nodiscard]] bool has_spares() const;
    [[nodiscard]] bool has(uint32_t trait) const { return (traits & trait) != 0; }
    // The space that its data takes.
    [[nodiscard]] uint64_t allocated() const;
};

uint64_t count_of(std::span<const Window> windows);

Descriptor new_descriptor(Runtime& runtime, FileKind kind, const Ownership& owner);

// Code::not_found if the file has been deleted.
Result<Descriptor> expect_file(Result<Descriptor> descriptor, FileId file);

}  // namespace vmfs
