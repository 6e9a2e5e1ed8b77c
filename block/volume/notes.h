// SPDX-License-Identifier: GPL-2.0-or-later
// Notes: small named values that belong to a file, and change atomically under its lock.
// They are for whoever keeps state about the file: a mapping's LUN, the directory of its
// bitmaps, a flash cache's vault. Snapshots and copies do not take them.
#pragma once

#include "volume/descriptor.h"

namespace vmfs {

class Mount;
struct HeldLock;

inline constexpr RecordType notes_type{"NOTE", "record of notes"};
inline constexpr size_t notes_capacity = records_per_page * Record::payload_size - 8;

struct Note {
    std::string name;
    std::vector<uint8_t> value = {};
    // Says that the file's data is out of date, and where the rest is.
    std::string warning = {};
};

// With or without the lock.
Result<std::vector<Note>> read_notes(Mount& mount, FileId file);
// Adds or replaces one. One without a value or a warning is removed. Returns them all.
Result<std::vector<Note>> write_note(Mount& mount, const HeldLock& held, const Note& note);
// `page` is a whole pointer block, verified.
Result<std::vector<Note>> decode_notes(std::span<const Record> page);

// Null if there is none.
const Note* find_note(const std::vector<Note>& notes, std::string_view name);
std::string warning_in(const std::vector<Note>& notes);
// Code::locked, unless the warning is empty.
Result<> refuse_stale(std::string_view path, const std::string& warning);

// The fields of a note's value, or of the notes themselves, one after another.
class FieldPacker {
public:
    void number(uint64_t value, size_t width);
    // After two bytes of length.
    void bytes(ConstBytes value);

    std::vector<uint8_t> packed;
};

// Past the end, it gives zeros and is no longer whole.
class FieldUnpacker {
public:
    explicit FieldUnpacker(ConstBytes packed) : rest_(packed) {}

    uint64_t number(size_t width);
    ConstBytes bytes() { return take(number(2)); }
    std::string text() { return std::string(text_of(bytes())); }
    [[nodiscard]] bool has_more() const { return !rest_.empty(); }
    [[nodiscard]] bool is_whole() const { return is_whole_; }

private:
    ConstBytes take(size_t length);

    ConstBytes rest_;
    bool is_whole_ = true;
};

}  // namespace vmfs
