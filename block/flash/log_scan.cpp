// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/log_scan.h"

#include "flash/safety.h"

namespace vmfs::flash {
namespace {

constexpr size_t most_witnesses = 8;
constexpr size_t most_earlier_changes = 256;

class Scanner {
public:
    Scanner(ByteStore& log, const LogHead& head, Serial destaged, const Job& on_read)
        : tail{destaged},
          promised(head.mark.promised),
          log_(log),
          on_read_(on_read),
          label_(head.label),
          segment_(Buffer::uninitialized(label_.segment_slots * block_size)) {}

    // It looks for each segment's first frame in this many of its slots.
    Result<> run(uint32_t depth) {
        const auto segments = TRY(find_segments(depth));
        auto at = segments.upper_bound(tail.destaged + 1);
        // One segment more, for witnesses.
        for (int steps = 0; steps < 2 && at != segments.begin(); steps++) --at;
        for (; at != segments.end(); ++at) {
            TRY(read(at->second, label_.segment_slots));
            walk_segment(at->second);
        }
        return {};
    }

    void choose_witnesses() {
        if (last_earlier_ != tail.destaged) return;
        std::vector<Change> later;
        for (; !earlier_.empty() && tail.witnesses.size() < most_witnesses; earlier_.pop_back()) {
            const auto& [change, checksum] = earlier_.back();
            const uint64_t start = change.offset;
            const uint64_t end = std::min(change.end(), round_down(start, block_size) + block_size);
            const auto touches = [&](const Change& other) {
                return other.offset < end && start < other.end();
            };
            if (change.kind == Kind::data && std::ranges::none_of(later, touches) &&
                std::ranges::none_of(tail.changes, touches)) {
                tail.witnesses.push_back({start, static_cast<uint32_t>(end - start), checksum});
            }
            later.push_back(change);
        }
    }

    LogTail tail;
    Serial promised;
    bool has_found_start = false;

private:
    Result<> read(Slot first, uint32_t slots) {
        return log_.read(position_of(first), segment_.bytes(0, slots * block_size)).map(on_read_);
    }

    [[nodiscard]] std::optional<FrameHead> frame_at(Slot first, uint32_t at) const {
        return FrameHead::decode(segment_.bytes(at * block_size, block_size),
                                 label_.generation.token, first + at);
    }

    // By their first serial.
    Result<std::map<Serial, Slot>> find_segments(uint32_t depth) {
        const uint64_t size = std::min(TRY(log_.size()), most_log_size);
        std::map<Serial, Slot> found;
        for (Slot slot = 0; position_of(slot + label_.segment_slots) <= size;
             slot += label_.segment_slots) {
            TRY(read(slot, depth));
            std::optional<FrameHead> head;
            for (uint32_t at = 0; at < depth && !head; at++) head = frame_at(slot, at);
            if (head) found[head->first] = slot;
        }
        return found;
    }

    void note_earlier(const FrameHead& head) {
        if (head.first > tail.destaged) return;
        if (head.first != last_earlier_ + 1) earlier_.clear();
        last_earlier_ = std::min(head.last(), tail.destaged);
        size_t slot = 0;
        for (const Change& change : std::span(head.changes).first(last_earlier_ + 1 - head.first)) {
            earlier_.emplace_back(change, change.slots() > 0 ? head.checksums[slot] : 0);
            slot += change.slots();
            if (earlier_.size() > most_earlier_changes) earlier_.pop_front();
        }
    }

    // Adds the frames that continue the tail. Each frame, in its place or not, tells what had
    // been promised.
    void walk_segment(Slot first) {
        for (uint32_t at = 0; at < label_.segment_slots; at++) {
            auto head = frame_at(first, at);
            if (!head || at + head->checksums.size() >= label_.segment_slots) continue;
            note_earlier(*head);
            Serial serial = head->first;
            for (const Change& change : head->changes)
                promised = std::max(promised, serial++ - change.lag);
            tail.newest = std::max(tail.newest, head->last());
            const Serial next = tail.last() + 1;
            has_found_start = has_found_start || (head->first <= next && head->last() + 1 >= next);
            if (head->first > next || head->last() < next ||
                !verify_blocks(segment_.bytes().subspan((at + 1) * block_size), head->checksums)) {
                continue;
            }
            for (const Change& change : std::span(head->changes).subspan(next - head->first)) {
                tail.changes.push_back(change);
                tail.bytes += change.kind == Kind::data ? change.length : 0;
            }
            const uint32_t data_slots = head->checksums.size();
            tail.checksums[first + at + 1] = std::move(head->checksums);
            at += data_slots;
        }
    }

    ByteStore& log_;
    const Job& on_read_;
    const Label& label_;
    const Buffer segment_;
    // Changes that have been destaged, without a gap, each with its first block's checksum.
    std::deque<std::pair<Change, uint32_t>> earlier_;
    Serial last_earlier_ = 0;
};

}  // namespace

Result<LogTail> scan_log(ByteStore& log, const LogHead& head, Serial destaged, const Job& on_read) {
    Scanner scanner(log, head, std::max(destaged, head.mark.destaged), on_read);
    TRY(scanner.run(1));
    // Damage to a frame that is no longer needed must not hide those after it in its segment.
    if (!scanner.has_found_start && scanner.tail.destaged > 0) {
        RARE("a whole log is searched");
        TRY(scanner.run(head.label.segment_slots));
    }
    const Serial last = scanner.tail.last();
    if (last < scanner.promised && !breached(Breach::replay_past_damage)) {
        RARE("a log is found damaged");
        return fail(Code::corrupt, "the log is damaged at write {}, and {} had been flushed",
                    last + 1, scanner.promised);
    }
    scanner.choose_witnesses();
    return std::move(scanner.tail);
}

Result<> LogTail::read(ByteStore& log, Slot first, Bytes blocks) const {
    const auto& [start, all] = *std::prev(checksums.upper_bound(first));
    TRY(log.read(position_of(first), blocks));
    if (!verify_blocks(blocks, std::span(all).subspan(first - start, blocks.size() / block_size)))
        return fail(Code::corrupt, "the log returned data with a bad checksum");
    return {};
}

}  // namespace vmfs::flash
