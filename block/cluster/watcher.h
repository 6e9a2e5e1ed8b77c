// SPDX-License-Identifier: GPL-2.0-or-later
// Tells the living from the dead by watching their slots. It compares no clocks: only
// how long a slot has looked the same counts.
#pragma once

#include <map>

#include "cluster/slot.h"
#include "cluster/timing.h"

namespace vmfs {

struct Sighting {
    uint32_t slot = 0;
    Claim claim;
    Record claim_image;
    uint64_t pulse = 0;  // differs between two sightings if the member showed life
    Duration quiet{};    // for how long we have seen this pulse
    int64_t stamp_written = 0;
    Duration grace{};  // added to the takeover time, after an outage

    [[nodiscard]] Tenure tenure() const { return {slot, claim.generation}; }
    // Whether that tenure's exclusive locks may be broken.
    [[nodiscard]] bool is_settled(Tenure tenure) const {
        return claim.generation != tenure.generation || claim.state == SlotState::free ||
               claim.state == SlotState::replayed;
    }
};

enum class Liveness { alive, silent, dead };
std::string_view name_of(Liveness liveness);

struct MemberReport {
    Sighting last;
    Liveness liveness = Liveness::silent;
};

// For one loop.
class Watcher {
public:
    Watcher(const Disk& disk, const SlotTable& slots, const Timing& timing)
        : disk_(disk), slots_(slots), timing_(timing) {}

    Result<Sighting> look(uint32_t slot);
    // For how long it must stay quiet.
    [[nodiscard]] Duration takeover_of(const Sighting& sighting) const;
    // Whether the slot may be taken from an active member, from this sighting's claim.
    [[nodiscard]] bool is_dead(const Sighting& sighting) const;

    // Whether the array has worked for `length` since `start`, and any outage is long past.
    [[nodiscard]] bool has_had_time(Instant start, Duration length) const;
    // A process that could not write until now does not know that the others could.
    void note_first_write() { judges_from_ = disk_.runtime().now() + timing_.overdue(); }

    enum class IfDamaged { pass_over, fail };
    // Every slot that is not free.
    Result<std::vector<Sighting>> look_at_all(IfDamaged if_damaged = IfDamaged::pass_over) {
        return look_at_row(0, slots_.count, if_damaged);
    }
    Result<std::vector<Sighting>> look_at_row(uint32_t first, uint32_t count,
                                              IfDamaged if_damaged = IfDamaged::pass_over);

    // Watches these members until each has shown life or been quiet for `limit`, or
    // until `enough` says so.
    Result<std::vector<MemberReport>> survey(
        const std::vector<Sighting>& members, Duration limit,
        const std::function<bool(const std::vector<MemberReport>&)>& enough = {});

private:
    struct Memory {
        uint64_t pulse = 0;
        uint64_t epoch = 0;
        Instant since;
    };

    // Slots as one command read them.
    struct Row {
        uint32_t first = 0;
        Instant sent;
        std::vector<Record> records;

        [[nodiscard]] bool has(uint32_t slot) const {
            return slot >= first && slot - first < records.size() / 2;
        }
    };

    [[nodiscard]] Instant end_of_grace() const;
    Result<Row> read_row(uint32_t first, uint32_t count);
    Result<Sighting> look_in(const Row& row, uint32_t slot);
    Result<Sighting> note(uint32_t slot, const Record& claim, const Record& stamp, Instant sent);

    const Disk disk_;
    const SlotTable slots_;
    const Timing timing_;
    std::map<uint32_t, Memory> memory_;
    Instant judges_from_;
};

}  // namespace vmfs
