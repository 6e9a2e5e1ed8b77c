// SPDX-License-Identifier: GPL-2.0-or-later
// Many members at once, on a real LUN or in the simulator. members.py runs it.
//
//   vmfs-members LUN|sim-ats|sim-reserve churn|boot|fill MEMBERS OPERATIONS MIB optimistic|plain
//   [N]
//
// Each member works in a folder of its own. It prints the mean time of an operation, in JSON.
// The simulator can run N such volumes side by side, and prints a line for each.

#include <deque>

#include "access/datastore.h"
#include "base/standalone.h"
#include "base/text.h"
#include "sim/joining.h"

namespace {

using namespace vmfs;

struct Trial {
    std::string work;
    uint64_t members;
    uint64_t operations;
    uint64_t size;
    VolumeSettings settings;
};

using Joiner = std::function<Result<std::shared_ptr<Volume>>()>;

Result<> make_file(Volume& volume, const VolumePath& path, uint64_t size, Provision provision) {
    const auto file = TRY(volume.create_file(path, {}, IfExists::replace));
    TRY(file->resize(size, provision));
    TRY(file->link(path, IfExists::replace));
    return file->close();
}

// A VM starts: it makes a swap file, and its first writes to its disk are flushed.
Result<> boot(Volume& volume, const VolumePath& disk, uint64_t size) {
    TRY(make_file(volume, disk.parent().child(disk.last() + ".swap"), size, Provision::thick));
    const auto file = TRY(volume.open_file(disk, LockMode::exclusive));
    for (uint64_t block = 0; block < 8; block++)
        TRY(file->write(block * MiB, Buffer(4096), Durability::cached));
    return file->close();
}

Result<> operate(Volume& volume, const Trial& trial, const VolumePath& path) {
    if (trial.work == "boot") return boot(volume, path, trial.size);
    TRY(make_file(volume, path, trial.size, Provision::thick));
    return trial.work == "churn" ? volume.remove(path) : Result<>();
}

// `commands` counts all that have been sent, where that is known.
Result<> run_trial(Runtime& runtime, const Trial& trial, const Joiner& join,
                   const std::function<uint64_t()>& commands) {
    std::vector<std::shared_ptr<Volume>> volumes;
    const auto path_of = [](size_t member, uint64_t number) {
        return VolumePath().child(std::to_string(member)).child(std::to_string(number));
    };
    for (size_t member = 0; member < trial.members; member++) {
        Volume& volume = *volumes.emplace_back(TRY(join()));
        TRY(volume.join());
        TRY(volume.make_directory(path_of(member, 0).parent(), {}, true));
        for (uint64_t number = 0; trial.work == "boot" && number < trial.operations; number++)
            TRY(make_file(volume, path_of(member, number), GiB, Provision::thin));
    }
    const uint64_t commands_before = commands();
    Duration total{};
    TRY(for_each_parallel(runtime, trial.members, trial.members, [&](size_t member) -> Result<> {
        const Instant start = runtime.now();
        for (uint64_t number = 0; number < trial.operations; number++)
            TRY(operate(*volumes[member], trial, path_of(member, number)));
        total += runtime.now() - start;
        return {};
    }));
    const auto count = static_cast<double>(trial.members * trial.operations);
    fmt::print("{{\"ms\": {}, \"commands\": {}}}\n",
               static_cast<double>(total / 1us) / 1000 / count,
               static_cast<double>(commands() - commands_before) / count);
    if (trial.work == "fill" && !TRY(volumes.front()->check()).problems.empty())
        return fail(Code::corrupt, "the volume is not sound");
    return {};
}

Result<> simulate_volume(sim::Process& process, sim::Array& array, const Trial& trial,
                         Locking locking) {
    const auto host = std::make_shared<sim::Host>(sim::Host{process});
    const auto join = [&]() -> Result<std::shared_ptr<Volume>> {
        return TRY(sim::open_volume(array, host, trial.settings));
    };
    const auto commands = [&] {
        uint64_t total = 0;
        for (const auto& [op, count] : array.commands) total += count;
        return total;
    };
    TRY(sim::format_array(array, host, {.locking = locking}));
    return run_trial(process, trial, join, commands);
}

Result<> simulate_trial(const Trial& trial, Locking locking, uint64_t volumes) {
    sim::Simulator simulator(1);
    std::deque<sim::Array> arrays;
    while (arrays.size() < volumes) arrays.emplace_back(simulator, LunInfo{.size = 8 * TiB});
    sim::Process& process = simulator.add_process();
    Result<> result;
    process.spawn([&] {
        result = for_each_parallel(process, volumes, volumes, [&](size_t index) {
            return simulate_volume(process, arrays[index], trial, locking);
        });
    });
    return simulator.run() ? result : fail(Code::timed_out, "it does not finish");
}

Result<> run_real_trial(const Trial& trial, const LunAddress& address) {
    StandaloneRuntime runtime;
    const auto join = [&]() -> Result<std::shared_ptr<Volume>> {
        const auto datastore =
            TRY(DatastorePool(runtime).open(address, {.volume = trial.settings}));
        return std::shared_ptr<Volume>(datastore, TRY(datastore->writable("")));
    };
    Result<> result;
    runtime.run([&] { result = run_trial(runtime, trial, join, [] { return uint64_t{0}; }); });
    return result;
}

Result<> run_members(const std::vector<std::string>& words) {
    if (words.size() != 6 && words.size() != 7)
        return fail(Code::invalid, "see the first lines of members.cpp");
    const Trial trial{words[1],
                      TRY(parse_size(words[2])),
                      TRY(parse_size(words[3])),
                      TRY(parse_size(words[4])) * MiB,
                      {.unmap_rate = 0, .locks_plainly = words[5] == "plain"}};
    if (!words[0].starts_with("sim-")) return run_real_trial(trial, TRY(parse_lun(words[0])));
    return simulate_trial(trial,
                          words[0] == "sim-ats" ? Locking::compare_and_write : Locking::reserve,
                          words.size() == 7 ? TRY(parse_size(words[6])) : 1);
}

}  // namespace

int main(int argc, char** argv) {
    const auto result = run_members({argv + 1, argv + argc});
    if (!result) std::fprintf(stderr, "%s\n", result.error().message.c_str());
    return result ? 0 : 1;
}
