// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/workload.h"

namespace vmfs::sim {
namespace {

constexpr uint64_t cells_per_block = block_size / cell_size;

}  // namespace

bool Workload::judge(std::string_view what, const Error* error) {
    if (world_.is_verbose) {
        fmt::print(
            "{:12.6f} {} {}: {}\n", static_cast<double>(world_.simulator.elapsed() / 1us) / 1e6,
            volume_.member() != nullptr ? static_cast<int>(volume_.member()->tenure().slot) : -1,
            what, error != nullptr ? error->message : "ok");
    }
    if (error == nullptr) return true;
    const bool is_damage =
        error->code == Code::corrupt || error->message.find("damaged") != std::string::npos;
    const bool is_unexplained = error->code == Code::io && world_.array.power_cycles == 0 &&
                                !world_.has_lost_cache && world_.array.faults.torn_write == 0;
    if (is_damage || is_unexplained) violation(fmt::format("{}: {}", what, error->message));
    return false;
}

VolumePath Workload::scratch_name() {
    return path_of(fmt::format("/{}/{}", random_.one_in(3) ? "d0" : ".", random_.below(3)));
}

VolumePath Workload::any_file() {
    return random_.one_in(3)
               ? scratch_name()
               : lasting_name(static_cast<int>(random_.below(lasting_files)), random_.one_in(5));
}

// A few crowded places: around block boundaries, and at each depth of the tree.
uint64_t Workload::any_cell(const Opening& opening) {
    constexpr std::array<uint64_t, 8> blocks{0, 1, 1, 2, 3, 96, 7000, 5'000'000};
    if (opening.file->mapping() != nullptr) return random_.below(40);
    if (!opening.file->has_blocks() && !random_.one_in(10))
        return random_.below(random_.one_in(2) ? 2 : 40);
    const uint64_t block =
        blocks.at(random_.below(opening.file->provision() == Provision::thin ? blocks.size() : 3));
    return std::max<uint64_t>(block * cells_per_block, 16) - 16 + random_.below(48);
}

void Workload::hold(Opening& opening, LockMode mode) {
    // It may have been frozen since it got the lock, and have lost it again.
    opening.model.holders.erase(std::exchange(opening.number, 0));
    if (!volume_.lun().lease().valid()) return;
    FileModel& model = opening.model;
    if (model.holders_write && !model.holders.empty()) model.lose_unflushed();
    if (model.holders_write || mode == LockMode::exclusive) model.holders.clear();
    model.holders_write = mode == LockMode::exclusive;
    model.holders.insert(opening.number = ++world_.openings);
}

void Workload::let_go(Opening& opening, const std::function<Result<>()>& release) {
    const auto covered = opening.model.unflushed();
    const bool released = worked("release", release());
    if (opening.is_current() && opening.model.holders_write) {
        if (released) opening.model.flushed(covered);
        opening.model.lose_unflushed();
    }
    opening.model.holders.erase(opening.number);
}

Result<> Workload::change(Opening& opening, const FileModel::Change& change,
                          const std::function<Result<>()>& request) {
    auto result = request();
    if (opening.is_current())
        result ? opening.model.acknowledge(change) : opening.model.give_up(change);
    worked(fmt::format("change {:x} {}+{} to {}", opening.file->id().serial, change.first,
                       change.end - change.first, change.version),
           result);
    return result;
}

Result<> Workload::write(Opening& opening, uint64_t first, uint64_t count) {
    const Buffer data(count * cell_size);
    if (!opening.is_current()) {
        if (opening.file->write(first * cell_size, data, Durability::cached))
            violation("two members have one file for writing");
        return fail(Code::stale, "superseded");
    }
    const auto begun = opening.model.begin_write(first, data.bytes());
    const Durability durability = random_.one_in(5) ? Durability::forced : Durability::cached;
    TRY(change(opening, begun,
               [&] { return opening.file->write(first * cell_size, data, durability); }));
    if (durability == Durability::forced && opening.is_current()) opening.model.flushed({begun});
    return {};
}

Result<> Workload::read(Opening& opening, uint64_t first, uint64_t count) {
    const Buffer data(count * cell_size);
    const auto before = opening.model.expected(first, count);
    const bool was_current = opening.is_current();
    auto result = opening.file->read(first * cell_size, data);
    if (worked(fmt::format("read {:x} {}+{}", opening.file->id().serial, first, count), result)) {
        opening.model.check(first, data.bytes(),
                            was_current && opening.is_current() ? &before : nullptr);
    }
    return result;
}

Result<> Workload::flush(Opening& opening) {
    const auto covered = opening.model.unflushed();
    auto result = opening.file->flush();
    if (worked("flush", result) && opening.is_current()) opening.model.flushed(covered);
    return result;
}

// Zeroes, discards or cuts off a range.
Result<> Workload::erase(Opening& opening) {
    if (!opening.is_current()) return fail(Code::stale, "superseded");
    File& file = *opening.file;
    const uint64_t first = any_cell(opening);
    const uint64_t count = random_.one_in(2) || !file.has_blocks()
                               ? random_.between(1, 24)
                               : random_.between(1, 2 * cells_per_block);
    switch (random_.below(3)) {
        case 0:
            return change(opening, opening.model.begin_zeroing(first, first + count), [&] {
                return file.write_zeros(first * cell_size, count * cell_size,
                                        random_.one_in(2) ? Space::keep : Space::release);
            });
        case 1: {
            opening.model.begin_zeroing(first, first + count);
            auto result = file.discard(first * cell_size, count * cell_size);
            worked("discard", result);
            return result;
        }
        default:
            return change(opening, opening.model.begin_zeroing(first, largest_file / cell_size),
                          [&] { return file.resize(first * cell_size); });
    }
}

// Neighbouring writes, a read and a flush, all at once.
Result<> Workload::burst(Opening& opening) {
    constexpr uint64_t longest_row = 20;
    TaskGroup requests(process_, longest_row + 2);
    const uint64_t start = any_cell(opening);
    uint64_t next = start;
    // Each takes its place as it starts, so that they arrive in order, and can be merged.
    const auto write_next = [&] {
        const uint64_t count = random_.between(1, 9);
        return write(opening, std::exchange(next, next + count), count);
    };
    const bool is_long =
        opening.file->has_blocks() && opening.file->mapping() == nullptr && random_.one_in(4);
    for (uint64_t left = is_long ? longest_row : random_.between(2, 4); left > 0; left--)
        TRY(requests.start(write_next));
    TRY(requests.start([&] { return read(opening, std::exchange(next, next + 8), 8); }));
    if (random_.one_in(2)) TRY(requests.start([&] { return flush(opening); }));
    return requests.wait();
}

Result<> Workload::pause_as_if_migrating(Opening& opening) {
    Result<> handed;
    let_go(opening, [&] { return handed = opening.file->hand_over(); });
    TRY(Result<>(handed));
    process_.sleep(random_.between(1ms, random_.one_in(8) ? 30s : 2s));
    auto activated = opening.file->activate(LockMode::exclusive);
    if (worked("activate again", activated)) hold(opening, LockMode::exclusive);
    return activated;
}

void Workload::work_on(Opening& opening, int requests) {
    for (; requests > 0; requests--) {
        const uint64_t choice = random_.below(24);
        Result<> result;
        if (opening.number == 0) return;
        if (choice < 7) {
            const uint64_t first = any_cell(opening);
            result = random_.one_in(2) ? write(opening, round_down(first, 8), 8)
                                       : write(opening, first, random_.between(1, 20));
        } else if (choice < 11) {
            result = read(opening, any_cell(opening), random_.between(1, 32));
        } else if (choice < 14) {
            result = flush(opening);
        } else if (choice < 16) {
            result = burst(opening);
        } else if (choice < 18) {
            // A resize that timed out may still come, so nothing more is promised.
            if (!erase(opening)) return;
        } else if (choice < 19) {
            process_.sleep(random_.between(1ms, 8s));
        } else if (choice < 23) {
            if (!opening.is_current() || !use_service(opening)) return;
        } else if (!opening.is_current() || !pause_as_if_migrating(opening)) {
            return;
        }
        if (!result && result.error().code != Code::no_space &&
            result.error().code != Code::timed_out)
            return;
    }
}

void Workload::use_file() {
    // The destination of a migration opens without a lock, and then activates.
    const bool activates = random_.one_in(3);
    auto opened = volume_.open_file(any_file(), activates ? LockMode::free : LockMode::exclusive);
    if (!worked("open", opened)) return;
    FileModel& model = world_.model_of(**opened);
    Opening opening{std::move(*opened), model};
    if (activates && (!read(opening, any_cell(opening), 8) ||
                      !worked("activate", opening.file->activate(LockMode::exclusive))))
        return;
    hold(opening, LockMode::exclusive);
    check_bitmap(opening);
    work_on(opening, static_cast<int>(random_.between(2, 12)));
    let_go(opening, [&] { return opening.file->close(); });
}

void Workload::read_file() {
    auto opened = volume_.open_file(any_file(), LockMode::shared);
    if (!worked("open shared", opened)) return;
    FileModel& model = world_.model_of(**opened);
    Opening opening{std::move(*opened), model};
    hold(opening, LockMode::shared);
    for (uint64_t left = random_.between(1, 4); left > 0 && read(opening, any_cell(opening), 32);
         left--) {
        process_.sleep(random_.between(1ms, 2s));
    }
    if (random_.one_in(3)) snapshot(opening);
    if (random_.one_in(3)) read_by_list(opening);
    if (random_.one_in(3)) compare_with_another(opening);
    if (random_.one_in(3) && worked("upgrade", opening.file->change_lock(LockMode::exclusive))) {
        hold(opening, LockMode::exclusive);
        if (opening.is_current() && write(opening, any_cell(opening), 8)) {
            let_go(opening, [&] { return opening.file->change_lock(LockMode::shared); });
        }
    }
    let_go(opening, [&] { return opening.file->close(); });
}

void Workload::create_file() {
    const VolumePath path = scratch_name();
    auto created = volume_.create_file(path, {}, IfExists::replace);
    if (!worked("create", created)) return;
    FileModel& model = world_.model_of(**created);
    Opening opening{std::move(*created), model};
    hold(opening, LockMode::exclusive);
    const auto provision = static_cast<Provision>(random_.one_in(2) ? 1 : random_.between(2, 3));
    const uint64_t size = provision == Provision::thin ? random_.below(3) * 512
                          : random_.one_in(6) && provision == Provision::thick ? 20 * MiB
                                                                               : 2 * MiB;
    if (worked("provision", opening.file->resize(size, provision))) {
        work_on(opening, static_cast<int>(random_.below(4)));
        if (opening.is_current()) worked("link", opening.file->link(path, IfExists::replace));
    }
    let_go(opening, [&] { return opening.file->close(); });
}

void Workload::change_names() {
    const auto folder = [&] {
        return path_of(std::array{"/d0", "/d1", "/d0/d1", "/d1/d0"}.at(random_.below(4)));
    };
    const int lasting = static_cast<int>(random_.below(lasting_files));
    const bool back = !random_.one_in(4);
    switch (random_.below(7)) {
        case 0:
            worked("remove", volume_.remove(scratch_name()));
            break;
        case 1: {
            const VolumePath from = scratch_name();
            worked("rename", volume_.rename(from, scratch_name(), IfExists::replace));
            break;
        }
        case 2:
            worked("rename lasting", volume_.rename(lasting_name(lasting, back),
                                                    lasting_name(lasting, !back), IfExists::fail));
            break;
        case 3:
            worked("remove directory", volume_.remove(folder()));
            break;
        case 4: {
            const VolumePath from = folder();
            worked("rename directory", volume_.rename(from, folder(), IfExists::fail));
            break;
        }
        case 5:
            worked("make directory", volume_.make_directory(folder(), {}));
            break;
        default:
            // Long names fill a bucket soon.
            for (int left = random_.one_in(10) ? 18 : 1; left > 0; left--) {
                if (!worked("make long",
                            volume_.make_directory(
                                path_of(fmt::format("/{:0250}", random_.below(1000))), {})))
                    break;
            }
    }
}

void Workload::check_in_use() {
    const auto report = volume_.check();
    if (worked("check", report) && !report->problems.empty())
        violation("check, in use: " + report->problems.front().problem);
}

void Workload::step() {
    const uint64_t choice = random_.below(45);
    if (choice < 18) return use_file();
    if (choice < 23) return read_file();
    if (choice < 30) return create_file();
    if (choice < 37) return change_names();
    if (choice < 39) return grow();
    if (choice < 41) return restore_file();
    if (choice < 44) return use_mapping();
    if (random_.one_in(2)) return check_in_use();
    worked("recover", volume_.recover());
}

Result<> Workload::verify(const VolumePath& path) {
    auto file = TRY(volume_.open_file(path, LockMode::exclusive));
    FileModel& model = world_.model_of(*file);
    Opening opening{std::move(file), model};
    hold(opening, LockMode::exclusive);
    check_bitmap(opening);
    uint64_t checked = 0;
    for (const uint64_t cell : model.written_cells()) {
        if (cell < checked) continue;
        TRY(read(opening, round_down(cell, 32), 32));
        checked = round_down(cell, 32) + 32;
    }
    auto written = write(opening, 0, 1);
    if (!failed_with(written, Code::no_space)) TRY(std::move(written));
    return opening.file->close();
}

}  // namespace vmfs::sim
