// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/ledger.h"

namespace vmfs {
namespace {

struct LedgerRecord {
    static constexpr RecordType type{"HELD", "ledger record"};
    static constexpr size_t lines = 59;

    uint64_t generation = 0;
    std::array<VolumeOffset, lines> descriptors{};

    static void layout(const auto& io, auto& self) {
        io(32, self.generation);
        io(40, self.descriptors);
    }
    [[nodiscard]] static std::string_view flaw() { return {}; }
};

}  // namespace

Ledger::Pin::Pin(Ledger& ledger, size_t position) : ledger_(&ledger), position_(position) {
    ledger.lines_[position].pins++;
}

Ledger::Pin& Ledger::Pin::operator=(Pin&& other) noexcept {
    std::swap(ledger_, other.ledger_);
    std::swap(position_, other.position_);
    return *this;
}

Ledger::Pin::~Pin() {
    if (ledger_ != nullptr) ledger_->lines_[position_].pins--;
}

Ledger::Ledger(const Disk& disk, const Superblock& superblock, Tenure tenure)
    : disk_(disk),
      start_(superblock.ledger(tenure.slot)),
      capacity_(superblock.ledger_size / disk.stride() * LedgerRecord::lines),
      tenure_(tenure),
      writing_(disk.runtime()) {}

Result<Ledger::Pin> Ledger::pin(VolumeOffset descriptor) {
    const std::unique_lock turn(writing_);
    auto line = std::ranges::find(lines_, descriptor, &Line::descriptor);
    if (line != lines_.end()) return Pin(*this, line - lines_.begin());

    const size_t position = std::ranges::find(lines_, 0U, &Line::pins) - lines_.begin();
    if (position == capacity_) {
        return fail(Code::too_large, "one process can have at most {} files open on this volume",
                    capacity_);
    }
    lines_.resize(std::max(lines_.size(), position + 1));
    lines_[position].descriptor = {};

    LedgerRecord record{tenure_.generation};
    const size_t first = round_down(position, LedgerRecord::lines);
    for (size_t index = first; index < std::min(lines_.size(), first + LedgerRecord::lines);
         index++) {
        record.descriptors.at(index - first) =
            index == position ? descriptor : lines_[index].descriptor;
    }
    TRY(disk_.write(std::array{
        disk_.sealed(encode(record), disk_.after(start_, position / LedgerRecord::lines))}));
    lines_[position].descriptor = descriptor;
    return Pin(*this, position);
}

bool Ledger::is_pinned(VolumeOffset descriptor) const {
    const auto line = std::ranges::find(lines_, descriptor, &Line::descriptor);
    return line != lines_.end() && line->pins > 0;
}

Result<std::vector<VolumeOffset>> Ledger::read(const Disk& disk, const Superblock& superblock,
                                               Tenure tenure) {
    const VolumeOffset start = superblock.ledger(tenure.slot);
    const auto records = TRY(disk.read_raw(start, superblock.ledger_size / disk.stride()));
    std::vector<VolumeOffset> descriptors;
    for (size_t index = 0; index < records.size(); index++) {
        // Sectors that this tenure has not written hold anything at all.
        if (!disk.verify(records[index], LedgerRecord::type, disk.after(start, index))) continue;
        const auto record = TRY(decode<LedgerRecord>(records[index]));
        for (const VolumeOffset descriptor : record.descriptors) {
            if (descriptor && record.generation == tenure.generation)
                descriptors.push_back(descriptor);
        }
    }
    return descriptors;
}

}  // namespace vmfs
