// SPDX-License-Identifier: GPL-2.0-or-later
// The text that describes one link: its identity, its parent, its extents and its
// disk database. An edit changes no byte that it need not.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/error.h"
#include "vmdk/encoding.h"

namespace vmfs::vmdk {

inline constexpr uint32_t no_parent_cid = 0xffffffff;

enum class Access { read_write, read_only, none };
enum class ExtentType { flat, sparse, zero, vmfs, vmfs_sparse, vmfs_rdm, vmfs_raw, se_sparse };

// As a descriptor spells it.
std::string_view name_of(ExtentType type);
bool is_flat(ExtentType type);

// What a file that a descriptor names may be called on disk, the likeliest first: the
// name in UTF-8, and then the same bytes read in other ways.
using Spellings = std::vector<std::string>;

struct ExtentLine {
    Access access = Access::read_write;
    uint64_t size = 0;  // in bytes, like the offset
    ExtentType type = ExtentType::flat;
    Spellings file;  // empty for ZERO
    uint64_t offset = 0;
    size_t line = 0;  // counted from 1
};

struct Setting {
    std::string key;
    std::string value;  // in UTF-8, if it can be decoded
};

class Descriptor {
public:
    // `file` may have a byte-order mark, be UTF-16, and end in padding.
    static Result<Descriptor> parse(std::string_view file);
    // The inverse of parse(), less the padding.
    [[nodiscard]] std::string serialize() const;

    [[nodiscard]] uint32_t cid() const { return cid_; }
    [[nodiscard]] uint32_t parent_cid() const { return parent_cid_; }
    // Empty if the descriptor names no parent.
    [[nodiscard]] const Spellings& parent_hint() const { return parent_hint_; }
    [[nodiscard]] bool is_delta() const;
    [[nodiscard]] std::string create_type() const { return get("createType").value_or(""); }
    [[nodiscard]] const std::vector<ExtentLine>& extents() const { return extents_; }
    // The disk's size in bytes.
    [[nodiscard]] uint64_t size() const { return size_; }
    // Keys match in any letter case.
    [[nodiscard]] std::optional<std::string> get(std::string_view key) const;
    // This link's own "ddb." entries.
    [[nodiscard]] std::vector<Setting> database() const;

    // After a failed edit the object is fit only to be destroyed, so edit a copy.
    Result<> set(std::string_view key, std::string_view value);
    Result<> set_cid(std::string_view key, uint32_t cid);
    Result<> erase(std::string_view key);
    // Keeps the first `count` extents, and gives the last of them a new size.
    Result<> set_extents(size_t count, uint64_t last_size);
    // How many digits the CID is written with.
    [[nodiscard]] size_t cid_digits() const { return get("CID").value_or("").size(); }

private:
    struct Line {
        std::string text;  // as saved, with its line ending; UTF-8 if the file is UTF-16
        std::string key;   // empty unless the line is a setting
        // Where a setting's value, or an extent's size, is in the text.
        size_t value_at = 0;
        size_t value_size = 0;
        bool quoted = false;

        [[nodiscard]] std::string_view value() const {
            return std::string_view(text).substr(value_at, value_size);
        }
    };

    Result<> interpret();
    Result<> interpret_line(Line& line, size_t number);
    Result<> interpret_header();
    Result<uint32_t> read_cid(std::string_view key) const;
    [[nodiscard]] const Line* find(std::string_view key) const;
    [[nodiscard]] Spellings spell(std::string_view saved) const;
    void insert(std::string_view key, std::string_view saved);

    Envelope envelope_;
    std::vector<Line> lines_;
    // The rest is derived from those two.
    std::string encoding_;  // empty for UTF-8
    uint32_t cid_ = 0;
    uint32_t parent_cid_ = no_parent_cid;
    Spellings parent_hint_;
    std::vector<ExtentLine> extents_;
    uint64_t size_ = 0;
};

// For ddb.geometry.cylinders.
uint64_t cylinders_of(uint64_t size, uint64_t heads, uint64_t sectors);

// Adds the entries of `parent` whose keys `own` lacks.
void inherit_database(std::vector<Setting>& own, const std::vector<Setting>& parent);

}  // namespace vmfs::vmdk
