// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/critical_section.h"

#include "base/safety.h"
#include "lun/reservations.h"

namespace vmfs {
namespace {

constexpr unsigned parallel_swaps = 16;

Result<> swap_by_compare_and_write(const Disk& disk, Swap& swap) {
    constexpr int most_attempts = 100;
    const VolumeOffset address = swap.expected.address();
    Lun& lun = *TRY(disk.lun().part_at(address.value));
    const Buffer both = disk.sectors_of(std::array{swap.expected, swap.replacement});
    for (int attempt = 0; attempt < most_attempts; attempt++) {
        const uint64_t epoch = lun.paths().cache_epoch();
        const auto answer = TRY(lun.run(
            {Op::compare_and_write, address.value, both, lun.info().has_fua}, disk.terms()));
        if (answer.outcome == Outcome::miscompare) {
            if (sabotaged(Sabotage::trust_miscompare)) return {};
            // An earlier attempt of ours may have landed without our hearing of it.
            const Record found = TRY(disk.read_raw(address, 1)).front();
            if (found == swap.expected || !has_good_checksum(found)) continue;
            if (found != swap.replacement) return {};
            RARE("a miscompare hid our own write");
        }
        // Without FUA, it is durable only if no cache was lost before the flush.
        if (!lun.info().has_fua) TRY(lun.run({Op::flush}, disk.terms()));
        swap.done = lun.info().has_fua || epoch == lun.paths().cache_epoch();
        if (swap.done) return {};
    }
    return fail(Code::corrupt, "COMPARE AND WRITE keeps failing on the sector at byte {}",
                address.value);
}

size_t part_of_swap(const Swap& swap) {
    return part_of(swap.expected.address().value);
}

uint64_t offset_of(const Record& record) {
    return within_part(record.address().value);
}

// The sectors of the swaps. A row of clusters' locks, which are every other sector, takes one read.
Result<std::vector<Record>> read_under(Reservation& reservation, const Disk& disk,
                                       std::span<const Swap> swaps) {
    const uint64_t step = uint64_t{2} * disk.stride();
    const uint64_t longest = disk.lun().part(part_of_swap(swaps[0])).info().max_transfer;
    const auto offset = [&](size_t index) { return offset_of(swaps[index].expected); };
    std::vector<size_t> starts{0};
    for (size_t index = 1; index < swaps.size(); index++) {
        if (offset(index) != offset(index - 1) + step ||
            offset(index) + disk.stride() > offset(starts.back()) + longest)
            starts.push_back(index);
    }
    starts.push_back(swaps.size());
    std::vector<Record> found(swaps.size());
    const auto read_row = [&](size_t row) -> Result<> {
        const size_t first = starts[row];
        const size_t count = starts[row + 1] - first;
        const Buffer sectors = Buffer::uninitialized(count * step - disk.stride());
        TRY(reservation.read(offset(first), sectors));
        for (size_t index = 0; index < count; index++)
            found[first + index] = record_in(sectors.bytes(index * step, disk.stride()));
        return {};
    };
    TRY(for_each_parallel(disk.runtime(), starts.size() - 1, parallel_swaps, read_row));
    return found;
}

// All are on one LUN.
Result<> swap_under_one_reservation(const Disk& disk, std::span<Swap> swaps) {
    const auto reservation = TRY(Reservation::take(
        *TRY(disk.lun().part_at(swaps[0].expected.address().value)), disk.terms()));
    const auto found = TRY(read_under(*reservation, disk, swaps));
    const auto replace = [&](const Record& old, const Record& next) {
        return reservation->replace(offset_of(old), disk.sectors_of(std::array{old, next}));
    };
    bool all_can = true;
    for (size_t index = 0; index < swaps.size(); index++) {
        const bool landed = found[index] == swaps[index].replacement;
        if (landed && !swaps[index].done) {
            // Written again, since the first write was not known to be durable.
            RARE("an interrupted section had written");
            TRY(replace(found[index], found[index]));
            swaps[index].done = true;
        }
        all_can = all_can && (swaps[index].done || found[index] == swaps[index].expected);
    }
    for (Swap& swap : swaps) {
        if (swap.done || !all_can) continue;
        TRY(replace(swap.expected, swap.replacement));
        swap.done = true;
    }
    return {};
}

}  // namespace

Result<> swap_records(const Disk& given, std::span<Swap> swaps) {
    if (swaps.empty()) return {};
    // A member that does not know whether it has a lock must give up its slot.
    const Disk disk = given.terms().patience == Patience::endless ? given.insisting() : given;
    if (disk.locking() == Locking::compare_and_write) {
        return for_each_parallel(disk.runtime(), swaps.size(), parallel_swaps, [&](size_t index) {
            return swap_by_compare_and_write(disk, swaps[index]);
        });
    }
    Patience patience(disk.runtime(), disk.terms().patience,
                      disk.lun().timing().declare_lost_after);
    while (!swaps.empty()) {
        size_t count = 1;
        while (count < swaps.size() && part_of_swap(swaps[count]) == part_of_swap(swaps[0]))
            count++;
        auto result = swap_under_one_reservation(disk, swaps.first(count));
        if (failed_with(result, Code::contended) && !patience.exhausted()) {
            disk.runtime().sleep(disk.runtime().jittered(2ms));
            continue;
        }
        if (failed_with(result, Code::no_space) && disk.terms().must_land &&
            disk.lun().waits_for_space(disk.terms(), forever)) {
            disk.runtime().sleep(disk.runtime().jittered(disk.lun().timing().tick / 2));
            continue;
        }
        if (!result || !std::ranges::all_of(swaps.first(count), &Swap::done)) return result;
        swaps = swaps.subspan(count);
    }
    return {};
}

Result<> swap_all(const Disk& disk, std::span<Swap> swaps) {
    TRY(swap_records(disk, swaps));
    if (disk.locking() == Locking::compare_and_write || swaps.size() == 1) return {};
    for (Swap& swap : swaps) {
        if (!swap.done) TRY(swap_records(disk, {&swap, 1}));
    }
    return {};
}

}  // namespace vmfs
