// SPDX-License-Identifier: GPL-2.0-or-later
// The unit of all metadata: 512 bytes at the start of a sector, with a checked header.
// docs/format.md gives every layout.
#pragma once

#include <algorithm>
#include <array>
#include <string>

#include "base/bytes.h"
#include "base/units.h"

namespace vmfs {

// A byte of the volume. 0 is the superblock's, so elsewhere it means "none".
using VolumeOffset = Position<struct VolumeSpace>;

using Uuid = std::array<uint8_t, 16>;

struct RecordType {
    std::string_view tag;  // four letters
    std::string_view name;
};

struct Record {
    static constexpr size_t size = 512;
    static constexpr size_t header_size = 32;
    static constexpr size_t payload_size = size - header_size;

    std::array<uint8_t, size> bytes{};

    Record() = default;
    explicit Record(RecordType type) { std::ranges::copy(type.tag, bytes.begin()); }

    bool operator==(const Record&) const = default;
    [[nodiscard]] bool is(RecordType type) const {
        return text_of(ConstBytes(bytes).first(4)) == type.tag;
    }
    [[nodiscard]] VolumeOffset address() const { return {load_le<uint64_t>(bytes, 8)}; }
    Bytes payload() { return Bytes(bytes).subspan(header_size); }
    [[nodiscard]] ConstBytes payload() const { return ConstBytes(bytes).subspan(header_size); }
};

// A structure states its layout once, as a template that calls io(offset, field) for
// each field. These two are the `io` that reads and the one that writes.
class FieldReader {
public:
    explicit FieldReader(const Record& record) : bytes_(record.bytes) {}

    template <typename T>
    void operator()(size_t at, T& field) const {
        if constexpr (std::is_same_v<T, VolumeOffset>) {
            field.value = load_le<uint64_t>(bytes_, at);
        } else {
            field = static_cast<T>(load_le<std::make_unsigned_t<T>>(bytes_, at));
        }
    }
    template <typename T, size_t Count>
    void operator()(size_t at, std::array<T, Count>& field) const {
        for (size_t index = 0; index < Count; index++)
            (*this)(at + index * sizeof(T), field[index]);
    }
    void text(size_t at, size_t room, std::string& field) const {
        const std::string_view padded = text_of(bytes_.subspan(at, room));
        field = padded.substr(0, padded.find('\0'));
    }

private:
    ConstBytes bytes_;
};

class FieldWriter {
public:
    explicit FieldWriter(Record& record) : bytes_(record.bytes) {}

    template <typename T>
    void operator()(size_t at, const T& field) const {
        if constexpr (std::is_same_v<T, VolumeOffset>) {
            store_le<uint64_t>(bytes_, at, field.value);
        } else {
            using Stored = std::make_unsigned_t<T>;
            store_le<Stored>(bytes_, at, static_cast<Stored>(field));
        }
    }
    template <typename T, size_t Count>
    void operator()(size_t at, const std::array<T, Count>& field) const {
        for (size_t index = 0; index < Count; index++)
            (*this)(at + index * sizeof(T), field[index]);
    }
    // Cuts longer text short.
    void text(size_t at, size_t room, const std::string& field) const {
        std::ranges::copy(std::string_view(field).substr(0, room),
                          bytes_.subspan(at, room).begin());
    }

private:
    Bytes bytes_;
};

// T has `type` and `layout`, as above.
template <typename T>
Record encode(const T& value) {
    Record record(T::type);
    T::layout(FieldWriter(record), value);
    return record;
}

// The record's header must have been checked. T's `flaw()` names a field that makes
// no sense, or is empty.
template <typename T>
Result<T> decode(const Record& record) {
    T value{};
    T::layout(FieldReader(record), value);
    if (const std::string_view flaw = value.flaw(); !flaw.empty()) {
        return fail(Code::corrupt, "the {} at byte {} is damaged: its {} is not valid",
                    T::type.name, record.address().value, flaw);
    }
    return value;
}

// Whether an enum's value is from 1 to `last`. No stored enum uses 0.
template <typename Enum>
bool is_known(Enum value, Enum last) {
    return value >= static_cast<Enum>(1) && value <= last;
}

}  // namespace vmfs
