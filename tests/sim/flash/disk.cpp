// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/flash/disk.h"

namespace vmfs::flash::sim {

void fill_sectors(uint64_t offset, Bytes bytes, uint32_t value) {
    std::ranges::fill(bytes, 0);
    for (size_t at = 0; at < bytes.size() && value != 0; at += sector_size) {
        store_le<uint32_t>(bytes, at, value);
        store_le<uint32_t>(bytes, at + sector_size - 4, (offset + at) / sector_size + 1);
    }
}

Sectors read_sectors(uint64_t offset, IoVector data) {
    Sectors values;
    data.for_each([&](Bytes bytes) {
        for (size_t at = 0; at < bytes.size(); at += sector_size, offset += sector_size) {
            const auto value = values.emplace_back(load_le<uint32_t>(bytes, at));
            const uint64_t place = value == 0 ? 0 : offset / sector_size + 1;
            if (load_le<uint32_t>(bytes, at + sector_size - 4) != place ||
                !is_zero(bytes.subspan(at + 4, sector_size - 8))) {
                violation(fmt::format("sector {} has foreign bytes", offset / sector_size));
            }
        }
    });
    return values;
}

void Model::reset(const Sectors& contents) {
    base_ = contents;
    writes_.clear();
    unchecked_.clear();
    by_sector_.assign(contents.size(), {});
}

size_t Model::begin(size_t first, size_t count, Kind kind) {
    for (size_t sector = first; sector < first + count; sector++)
        by_sector_[sector].push_back(writes_.size());
    writes_.push_back(
        {first, count, kind == Kind::data ? ++last_value_ : 0, kind == Kind::discard, now()});
    return writes_.size() - 1;
}

void Model::complete(size_t write, bool forced) {
    writes_[write].completed = now();
    if (!forced) return;
    writes_[write].promised = now();
    unchecked_.push_back(write);
}

void Model::flushed(Moment started) {
    for (size_t index = 0; index < writes_.size(); index++) {
        Write& write = writes_[index];
        if (write.completed > started || write.promised != never) continue;
        write.promised = now();
        unchecked_.push_back(index);
    }
}

Model::Moment Model::cutoff(size_t sector, Moment Write::*event, Moment before) const {
    Moment latest = 0;
    for (const size_t index : by_sector_[sector]) {
        const Write& write = writes_[index];
        if (write.*event < before && !write.is_discard) latest = std::max(latest, write.started);
    }
    return latest;
}

bool Model::allows(size_t sector, uint32_t value, Moment cutoff) const {
    return (cutoff == 0 && value == base_[sector]) ||
           std::ranges::any_of(by_sector_[sector], [&](size_t index) {
               return writes_[index].value == value && writes_[index].completed > cutoff;
           });
}

void Model::check_read(size_t first, const Sectors& found, Moment started) const {
    for (size_t sector = first; sector < first + found.size(); sector++) {
        if (!allows(sector, found[sector - first], cutoff(sector, &Write::completed, started)))
            violation(
                fmt::format("sector {} reads as old write {}", sector, found[sector - first]));
    }
}

void Model::check_survivors(const Sectors& found) const {
    for (size_t sector = 0; sector < found.size(); sector++) {
        if (!allows(sector, found[sector], cutoff(sector, &Write::promised, never)))
            violation(fmt::format("sector {} has lost a flushed write, and holds {}", sector,
                                  found[sector]));
    }
}

void Model::check_no_hole(const Sectors& found) const {
    Moment newest = 0;
    for (const Write& write : writes_) {
        if (write.value != 0 && std::ranges::count(found, write.value) > 0)
            newest = std::max(newest, write.started);
    }
    for (size_t sector = 0; sector < found.size(); sector++) {
        if (!allows(sector, found[sector], cutoff(sector, &Write::promised, newest)))
            violation(
                fmt::format("sector {} holds {}, and lacks a write that was flushed before "
                            "others that the disk has",
                            sector, found[sector]));
    }
}

void Model::check_order(uint32_t value, const Sectors& durable) {
    const auto arriving = std::ranges::find(writes_, value, &Write::value);
    if (value == 0 || arriving == writes_.end()) return;
    for (; !unchecked_.empty() && writes_[unchecked_.front()].promised < arriving->started;
         unchecked_.pop_front()) {
        const Write& earlier = writes_[unchecked_.front()];
        for (size_t at = earlier.first; at < earlier.first + earlier.count; at++) {
            if (!earlier.is_discard && !allows(at, durable[at], earlier.started)) {
                violation(fmt::format("write {} reached the disk before sector {} of write {}",
                                      value, at, earlier.value));
            }
        }
    }
}

void SimLun::look(Simulator& simulator) {
    if (holder == nullptr) return;
    const Program& program = holder->program;
    if (!program.dead && !program.host.lacks_lun && program.frozen_until <= simulator.elapsed())
        heartbeat = simulator.elapsed();
}

void SimLun::cut_power(Random& random) {
    for (size_t sector = 0; sector < current.size(); sector++) {
        if (current[sector] != durable[sector] && random.one_in(2))
            durable[sector] = current[sector];
    }
    current = durable;
}

Result<> SimHome::lock() {
    Simulator& simulator = program.simulator;
    TRY(reach(false));
    for (; lun_.holder != nullptr; program.pause(20ms)) {
        lun_.look(simulator);
        if (lun_.heartbeat == simulator.elapsed()) return fail(Code::locked, "it is locked");
        if (simulator.elapsed() - lun_.heartbeat > SimLun::takeover_time) break;
    }
    if (program.dead || program.host.lacks_lun) return fail(Code::unreachable, "no LUN");
    lun_.lock_generation += lun_.holder != nullptr ? 2 : 1;
    stamp_ = lun_.lock_generation;
    lun_.holder = this;
    lun_.heartbeat = simulator.elapsed();
    return {};
}

void SimHome::unlock() {
    if (program.host.lacks_lun || !check_lease()) return;
    lun_.holder = nullptr;
    lun_.lock_generation++;
}

Result<> SimHome::check_lease() {
    if (program.dead || lun_.holder != this) return fail(Code::stale, "the lock is lost");
    lun_.look(program.simulator);
    if (program.simulator.elapsed() - lun_.heartbeat < SimLun::lease_time) return {};
    return fail(Code::unreachable, "the lease has run out");
}

Result<> SimHome::reach(bool needs_lease) {
    program.pause(lun_.latency);
    if (lun_.cancels_requests) return fail(Code::cancelled, "the request was cancelled");
    for (int waits = 0; program.host.lacks_lun && !program.dead && waits < 20; waits++)
        program.pause(40ms);
    if (program.dead || program.host.lacks_lun) return fail(Code::timed_out, "no LUN");
    if (!needs_lease) return {};
    TRY(check_lease());
    if (lun_.failing_requests == 0 || program.simulator.random().one_in(2)) return {};
    lun_.failing_requests--;
    return fail(Code::io, "the LUN failed a request");
}

Result<std::optional<Vault>> SimHome::read_vault() {
    TRY(reach(false));
    return lun_.vault;
}

// It may land although it fails.
Result<> SimHome::write_vault(const Vault& vault) {
    TRY(reach());
    lun_.vault = TRY(Vault::decode(vault.encode()));
    return reach();
}

Result<> SimHome::read(uint64_t offset, IoVector data) {
    TRY(reach());
    if (offset + data.size() > *size()) violation("a read beyond the disk");
    lun_.reads++;
    data.for_each([&](Bytes bytes) {
        for (size_t at = 0; at < bytes.size(); at += sector_size, offset += sector_size)
            fill_sectors(offset, bytes.subspan(at, sector_size),
                         lun_.current[offset / sector_size]);
    });
    program.pause(lun_.latency / 2);
    return {};
}

Result<> SimHome::put(uint64_t offset, const Sectors& values, bool forced) {
    TRY(reach());
    lun_.writes++;
    const bool is_kept = forced || program.simulator.random().one_in(4);
    for (size_t at = 0; at < values.size(); at++) {
        if (checks_order && (at == 0 || values[at] != values[at - 1]))
            lun_.model.check_order(values[at], lun_.durable);
        lun_.current.at(offset / sector_size + at) = values[at];
        if (is_kept) lun_.durable[offset / sector_size + at] = values[at];
    }
    program.pause(lun_.latency / 2);
    return {};
}

Result<> SimHome::write(uint64_t offset, IoVector data, Durability durability) {
    return put(offset, read_sectors(offset, data), durability == Durability::forced);
}

Result<> SimHome::write_zeros(uint64_t offset, uint64_t length, Space /*space*/) {
    return put(offset, Sectors(length / sector_size), false);
}

Result<> SimHome::discard(uint64_t offset, uint64_t length) {
    return program.simulator.random().one_in(2) ? reach() : write_zeros(offset, length, {});
}

Result<> SimHome::flush() {
    TRY(reach());
    lun_.durable = lun_.current;
    program.pause(lun_.latency / 2);
    return {};
}

Result<Run> SimHome::describe(uint64_t offset, uint64_t length) {
    TRY(reach());
    Run run{.zeros = lun_.current[offset / sector_size] == 0};
    while (run.length < length &&
           (lun_.current[(offset + run.length) / sector_size] == 0) == run.zeros)
        run.length += sector_size;
    return run;
}

}  // namespace vmfs::flash::sim
