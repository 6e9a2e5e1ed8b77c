// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/flash/guest.h"

namespace vmfs::flash::sim {
namespace {

constexpr size_t sectors_in_block = block_size / sector_size;
constexpr size_t most_request_sectors = 10 * sectors_in_block;

}  // namespace

Guest::Guest(Site& site, Vm& vm, unsigned depth, bool verbose)
    : site_(site),
      vm_(vm),
      random_(site.simulator.random()),
      verbose_(verbose),
      is_aligned_(random_.one_in(2)),
      forced_one_in_(random_.between(1, 12)),
      read_percent_(random_.between(10, 70)),
      think_time_(random_.one_in(2) ? 500us : 6ms),
      running_(depth) {
    for (unsigned task = 0; task < depth; task++) vm.program.runtime.spawn([this] { work(); });
}

void Guest::stop() {
    is_stopping_ = true;
    while (running_ > 0) site_.director.sleep(5ms);
}

void Guest::say(std::string_view what, size_t first, size_t count, uint32_t value) const {
    if (!verbose_) return;
    fmt::print("{:>9} us   {} {} {}+{} ({})\n", site_.simulator.elapsed() / 1us,
               vm_.program.host.name, what, first, count, value);
}

void Guest::work() {
    const size_t sectors = site_.lun.current.size();
    while (!is_stopping_ && !vm_.program.dead) {
        const size_t unit = is_aligned_ || random_.one_in(2) ? sectors_in_block : 1;
        size_t first = round_down(random_.below(random_.one_in(2) ? sectors : sectors / 8), unit);
        if (random_.one_in(4)) first = stream_at_ % sectors;
        const size_t most = random_.one_in(8) ? most_request_sectors : 2 * sectors_in_block;
        const size_t count = std::min(round_up(random_.between(1, most), unit), sectors - first);
        stream_at_ = first + count;

        const auto outcome = random_.below(100) < read_percent_ ? look(first, count)
                             : random_.one_in(8)                ? flush()
                                                                : change(first, count);
        requests_++;
        failures_ += outcome ? 0 : 1;
        if (!outcome) say("failed: " + outcome.error().message, first, count);
        // Long waits would otherwise be spent on ever more requests.
        vm_.program.pause(outcome && requests_ < 60 ? think_time_ : 40ms);
    }
    running_--;
}

Result<> Guest::change(size_t first, size_t count) {
    Model& model = site_.lun.model;
    const Kind kind = random_.one_in(6) ? static_cast<Kind>(random_.between(2, 4)) : Kind::data;
    const bool forced = is_superseded_ || (kind != Kind::discard && random_.one_in(forced_one_in_));
    const auto durability = forced ? Durability::forced : Durability::cached;
    const uint64_t offset = first * sector_size;
    Blob bytes(count * sector_size);
    if (is_superseded_) {
        if (vm_.cache->write(offset, Bytes(bytes), durability))
            violation("a zombie's write was promised");
        return fail(Code::stale, "superseded");
    }
    const size_t write = model.begin(first, count, kind);
    const uint32_t value = model.value_of(write);
    fill_sectors(offset, bytes, value);
    say(kind == Kind::discard ? "discard" : forced ? "forced write" : "write", first, count, value);
    if (kind == Kind::data) {
        TRY(vm_.cache->write(offset, Bytes(bytes), durability));
    } else if (kind == Kind::discard) {
        TRY(vm_.cache->discard(offset, bytes.size()));
    } else {
        TRY(vm_.cache->write_zeros(offset, bytes.size(),
                                   kind == Kind::zeros ? Space::keep : Space::release, durability));
    }
    say("done", first, count, value);
    if (!is_superseded_ && !vm_.program.dead) model.complete(write, forced);
    return {};
}

Result<> Guest::look(size_t first, size_t count) {
    const bool was_superseded = is_superseded_;
    const Model::Moment started = site_.lun.model.now();
    const uint64_t offset = first * sector_size;
    Sectors found;
    say("read", first, count);
    if (random_.one_in(8)) {
        const Run run = TRY(vm_.cache->describe(offset, count * sector_size));
        if (run.zeros) found.resize(run.length / sector_size);
    } else {
        Blob bytes(count * sector_size, 0xee);
        TRY(vm_.cache->read(offset, Bytes(bytes)));
        if (was_superseded) violation("a zombie read from its cache");
        found = read_sectors(offset, Bytes(bytes));
    }
    if (!is_superseded_ && !vm_.program.dead) site_.lun.model.check_read(first, found, started);
    return {};
}

Result<> Guest::flush() {
    const Model::Moment started = site_.lun.model.now();
    say("flush", 0, 0);
    TRY(vm_.cache->flush());
    say("flushed", 0, 0);
    if (!is_superseded_ && !vm_.program.dead) site_.lun.model.flushed(started);
    return {};
}

Result<Sectors> read_disk(Site& site, Vm& vm) {
    Blob bytes(site.lun.current.size() * sector_size);
    TRY(vm.run([&] { return vm.cache->read(0, Bytes(bytes)); }));
    return read_sectors(0, Bytes(bytes));
}

}  // namespace vmfs::flash::sim
