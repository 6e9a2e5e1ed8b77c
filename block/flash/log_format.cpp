// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/log_format.h"

#include "flash/safety.h"

namespace vmfs::flash {
namespace {

constexpr std::string_view label_magic = "VMFSFLOG";
constexpr std::string_view mark_magic = "VMFSFMRK";
constexpr std::string_view follows_vault_magic = "VMFSFMRV";
constexpr std::string_view frame_magic = "VMFSFFRM";

constexpr size_t frame_changes_at = 32;
constexpr size_t frame_change_size = 24;
static_assert(frame_changes_at + most_frame_changes * frame_change_size +
                  size_t{most_frame_slots} * 4 <=
              block_size);

size_t frame_head_length(size_t changes, size_t slots) {
    return frame_changes_at + changes * frame_change_size + slots * 4;
}

uint32_t frame_checksum(ConstBytes block, size_t length) {
    return crc32c(block.subspan(12, length - 12));
}

std::optional<Change> decode_change(ConstBytes bytes, Serial serial) {
    const Change change{.offset = load_le<uint64_t>(bytes, 0),
                        .length = load_le<uint32_t>(bytes, 8),
                        .lag = load_le<uint32_t>(bytes, 12),
                        .kind = static_cast<Kind>(bytes[16]),
                        .forced = bytes[17] != 0};
    if (change.kind < Kind::data || change.kind > Kind::discard || change.offset > INT64_MAX ||
        change.length == 0 || change.length > most_change_length || change.lag == 0 ||
        change.lag > serial) {
        return std::nullopt;
    }
    return change;
}

}  // namespace

Blob Label::encode() const {
    Encoder to(label_magic);
    for (const uint64_t value : {copy, uint64_t{replica}, generation.disk, generation.number,
                                 generation.token, uint64_t{segment_slots}, wanted_size, user}) {
        to.number(value);
    }
    to.text(host);
    recipe.encode(to);
    return to.finish();
}

Result<Label> Label::decode(ConstBytes bytes) {
    Decoder from = TRY(Decoder::open(bytes, label_magic, "log"));
    Label label{from.number(),
                from.number(1) != 0,
                {from.number(), from.number(), from.number()},
                static_cast<uint32_t>(from.number(most_segment_slots)),
                from.number(most_log_size),
                from.number(),
                from.text(),
                Recipe::decode(from)};
    TRY(from.finish());
    if (label.segment_slots < least_segment_slots)
        return fail(Code::corrupt, "the log's segments are too small");
    return label;
}

Blob Mark::encode() const {
    Encoder to(mark_magic);
    for (const uint64_t value : {token, count, destaged, promised, uint64_t{closed}})
        to.number(value);
    return joined(to.finish(), follows_vault ? Encoder(follows_vault_magic).finish() : Blob());
}

Result<Mark> Mark::decode(ConstBytes bytes) {
    Decoder from = TRY(Decoder::open(bytes, mark_magic, "checkpoint"));
    const Mark mark{from.number(),
                    from.number(),
                    from.number(INT64_MAX),
                    from.number(INT64_MAX),
                    from.number(1) != 0,
                    Decoder::open(from.rest(), follows_vault_magic, "checkpoint").has_value()};
    TRY(from.finish());
    return mark;
}

Result<LogHead> read_head(ByteStore& log) {
    const Buffer bytes = Buffer::uninitialized(slots_start);
    TRY(log.read(0, bytes));
    if (is_zero(bytes.bytes(0, label_size))) return fail(Code::not_found, "the log is blank");
    LogHead head{TRY(Label::decode(bytes.bytes(0, label_size)))};
    for (const uint64_t at : {label_size, label_size + block_size}) {
        const auto mark = Mark::decode(bytes.bytes(at, block_size));
        if (mark && mark->token == head.label.generation.token && mark->count > head.mark.count)
            head.mark = *mark;
    }
    return head;
}

Buffer padded(const Blob& record) {
    Buffer blocks(round_up(record.size(), block_size));
    std::memcpy(blocks.data(), record.data(), record.size());
    return blocks;
}

void FrameHead::encode(uint64_t token, Bytes block) const {
    std::memset(block.data(), 0, block_size);
    std::memcpy(block.data(), frame_magic.data(), frame_magic.size());
    store_le<uint16_t>(block, 12, changes.size());
    store_le<uint16_t>(block, 14, checksums.size());
    store_le<uint64_t>(block, 16, token);
    store_le<uint64_t>(block, 24, first);
    size_t at = frame_changes_at;
    for (const Change& change : changes) {
        store_le<uint64_t>(block, at, change.offset);
        store_le<uint32_t>(block, at + 8, change.length);
        store_le<uint32_t>(block, at + 12, change.lag);
        block[at + 16] = static_cast<uint8_t>(change.kind);
        block[at + 17] = change.forced ? 1 : 0;
        at += frame_change_size;
    }
    for (const uint32_t checksum : checksums) {
        store_le<uint32_t>(block, at, checksum);
        at += 4;
    }
    store_le<uint32_t>(block, 8, frame_checksum(block, at));
}

std::optional<FrameHead> FrameHead::decode(ConstBytes block, uint64_t token, Slot slot) {
    const size_t count = load_le<uint16_t>(block, 12);
    const size_t slots = load_le<uint16_t>(block, 14);
    FrameHead head{load_le<uint64_t>(block, 24)};
    if (breached(Breach::replay_old_generation)) token = load_le<uint64_t>(block, 16);
    if (text_of(block.first(8)) != frame_magic || load_le<uint64_t>(block, 16) != token ||
        count == 0 || count > most_frame_changes || slots > most_frame_slots || head.first == 0 ||
        head.first > INT64_MAX ||
        load_le<uint32_t>(block, 8) != frame_checksum(block, frame_head_length(count, slots))) {
        return std::nullopt;
    }
    size_t used = 0;
    for (size_t index = 0; index < count; index++) {
        auto change = decode_change(block.subspan(frame_head_length(index, 0)), head.first + index);
        if (!change) return std::nullopt;
        change->slot = slot + 1 + used;
        used += change->slots();
        head.changes.push_back(*change);
    }
    if (used != slots) return std::nullopt;
    for (size_t index = 0; index < slots; index++)
        head.checksums.push_back(load_le<uint32_t>(block, frame_head_length(count, index)));
    return head;
}

bool verify_blocks(ConstBytes data, std::span<const uint32_t> checksums) {
    for (size_t index = 0; index < checksums.size(); index++) {
        if (crc32c(data.subspan(index * block_size, block_size)) != checksums[index]) return false;
    }
    return true;
}

}  // namespace vmfs::flash
