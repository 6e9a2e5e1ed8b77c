// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/notes.h"

#include "base/text.h"
#include "volume/node.h"
#include "volume/unlocked_file.h"

namespace vmfs {
namespace {

constexpr size_t notes_header_size = 8;  // a length and a checksum

// The payloads of a page, joined.
Result<std::vector<uint8_t>> encode_notes(const std::vector<Note>& notes) {
    FieldPacker body;
    size_t size = 0;
    for (const Note& note : notes) {
        size += 6 + note.name.size() + note.warning.size() + note.value.size();
        if (size > notes_capacity)
            return fail(Code::too_large, "a file's notes have at most {} bytes", notes_capacity);
        body.bytes(bytes_of(note.name));
        body.bytes(bytes_of(note.warning));
        body.bytes(note.value);
    }
    std::vector<uint8_t> joined(notes_header_size + notes_capacity);
    store_le<uint32_t>(joined, 0, size);
    store_le<uint32_t>(joined, 4, crc32c(body.packed));
    std::ranges::copy(body.packed, joined.begin() + notes_header_size);
    return joined;
}

Result<> store_notes(Node& node, const std::vector<Note>& notes) {
    Transaction& transaction = node.transaction();
    VolumeOffset& page = node.descriptor.notes;
    if (notes.empty())
        return page ? node.release(Resource::pointer_block, std::exchange(page, {})) : Result<>();
    const auto joined = TRY(encode_notes(notes));
    if (!page) {
        page = TRY(allocate_one(transaction, Resource::pointer_block));
        transaction.create_page(page, notes_type);
    }
    for (size_t index = 0; index < records_per_page; index++) {
        const VolumeOffset address = node.disk().after(page, index);
        const auto part =
            ConstBytes(joined).subspan(index * Record::payload_size, Record::payload_size);
        if (!same_bytes(TRY(transaction.read(address, notes_type))->payload(), part))
            std::ranges::copy(part, TRY(node.modify(address, notes_type))->payload().begin());
    }
    return {};
}

}  // namespace

void FieldPacker::number(uint64_t value, size_t width) {
    for (; width > 0; width--, value >>= 8) packed.push_back(static_cast<uint8_t>(value));
}

void FieldPacker::bytes(ConstBytes value) {
    INVARIANT(value.size() <= UINT16_MAX);
    number(value.size(), 2);
    packed.insert(packed.end(), value.begin(), value.end());
}

ConstBytes FieldUnpacker::take(size_t length) {
    is_whole_ = is_whole_ && length <= rest_.size();
    const ConstBytes taken = rest_.first(std::min(length, rest_.size()));
    rest_ = rest_.subspan(taken.size());
    return taken;
}

uint64_t FieldUnpacker::number(size_t width) {
    uint64_t value = 0;
    unsigned shift = 0;
    for (const uint64_t byte : take(width)) value |= byte << std::exchange(shift, shift + 8);
    return value;
}

Result<std::vector<Note>> decode_notes(std::span<const Record> page) {
    const auto damaged =
        fail(Code::corrupt, "the notes at byte {} are damaged", page[0].address().value);
    std::vector<uint8_t> joined;
    for (const Record& record : page)
        joined.insert(joined.end(), record.payload().begin(), record.payload().end());
    const size_t size = load_le<uint32_t>(joined, 0);
    if (size > notes_capacity) return damaged;
    const ConstBytes body = ConstBytes(joined).subspan(notes_header_size, size);
    if (crc32c(body) != load_le<uint32_t>(joined, 4)) return damaged;
    std::vector<Note> notes;
    FieldUnpacker fields(body);
    while (fields.has_more()) {
        Note& note = notes.emplace_back(Note{fields.text()});
        note.warning = fields.text();
        std::ranges::copy(fields.bytes(), std::back_inserter(note.value));
    }
    if (!fields.is_whole()) return damaged;
    return notes;
}

Result<std::vector<Note>> read_notes(Mount& mount, FileId file) {
    std::vector<Note> notes;
    TRY(UnlockedFile(mount, file).until_steady([&]() -> Result<> {
        notes.clear();
        const Descriptor before = TRY(read_descriptor(mount.disk, file));
        if (!before.notes) return {};
        TRY(mount.layout().seat_of(Resource::pointer_block, before.notes));
        notes = TRY(decode_notes(TRY(mount.disk.read(before.notes, notes_type, records_per_page))));
        if (TRY(read_descriptor(mount.disk, file)).notes == before.notes) return {};
        return fail(Code::contended, "its notes keep changing");
    }));
    return notes;
}

Result<std::vector<Note>> write_note(Mount& mount, const HeldLock& held, const Note& note) {
    std::vector<Note> notes;
    TRY(edit_file(mount, held, [&](Node& node) -> Result<> {
        notes.clear();
        if (const VolumeOffset page = node.descriptor.notes) {
            TRY(node.layout().seat_of(Resource::pointer_block, page));
            TRY(node.transaction().load_page(page, notes_type));
            std::vector<Record> records;
            records.reserve(records_per_page);
            for (size_t index = 0; index < records_per_page; index++)
                records.push_back(
                    *TRY(node.transaction().read(node.disk().after(page, index), notes_type)));
            notes = TRY(decode_notes(records));
        }
        std::erase_if(notes, [&](const Note& old) { return old.name == note.name; });
        if (!note.value.empty() || !note.warning.empty()) notes.push_back(note);
        return store_notes(node, notes);
    }));
    return notes;
}

const Note* find_note(const std::vector<Note>& notes, std::string_view name) {
    const auto found = std::ranges::find(notes, name, &Note::name);
    return found == notes.end() ? nullptr : &*found;
}

std::string warning_in(const std::vector<Note>& notes) {
    for (const Note& note : notes) {
        if (!note.warning.empty()) return printable(note.warning);
    }
    return "";
}

Result<> refuse_stale(std::string_view path, const std::string& warning) {
    if (warning.empty()) return {};
    return fail(Code::locked, "{} is out of date: {}", path, warning);
}

}  // namespace vmfs
