// SPDX-License-Identifier: GPL-2.0-or-later
// A formatted simulated array, and members on it, for tests of one behaviour each.
#pragma once

#include "sim/joining.h"
#include "unit/test.h"

namespace vmfs::test {

using sim::path_of;

struct Peer {
    std::shared_ptr<sim::Host> host;
    std::unique_ptr<Volume> volume;

    Volume* operator->() const { return volume.get(); }
    // Nothing that it does from now on reaches the array.
    void kill() const {
        host->is_dead = true;
        volume->lun().shut_down();
    }
};

// Every host shares the test's process, and so its clock.
class Rig {
public:
    Rig(sim::Simulator& world, sim::Process& own, const LunInfo& lun)
        : simulator(world), process(own), array(world, lun) {}

    std::shared_ptr<sim::Host> host(size_t paths = 1) {
        return std::make_shared<sim::Host>(sim::Host{process, std::vector<Duration>(paths)});
    }

    Peer peer(const std::string& name = "peer", size_t paths = 1) {
        Peer made{host(paths)};
        const auto note = [this](const std::string& text) { notices.push_back(text); };
        made.volume = MUST(
            sim::open_volume(array, made.host, {.member = {name, "kvm2", 4411}, .notify = note}));
        return made;
    }

    Peer peer_with(VolumeSettings settings) {
        Peer made{host()};
        made.volume = MUST(sim::open_volume(array, made.host, std::move(settings)));
        return made;
    }

    // Runs `work` as a member that dies at its `last` command, and recovers from that. Returns
    // whether the member got to its end.
    bool until_death(uint64_t last, const std::function<Result<>(const Peer&)>& work) {
        bool has_survived = false;
        {
            const Peer victim = peer();
            victim.host->on_send = [&] {
                if (victim.host->is_dead || --last > 0) return;
                victim.host->is_dead = true;
                process.spawn([&] { victim->lun().shut_down(); });
            };
            has_survived = work(victim) && !victim.host->is_dead;
            process.sleep(1ms);
            victim.host->on_send = {};
        }
        process.sleep(array.latest_landing_of_dead);
        MUST(peer()->recover());
        return has_survived;
    }

    void cut_off(const Peer& peer, Duration length) const {
        std::ranges::fill(peer.host->path_down_until, simulator.elapsed() + length);
    }

    void damage(VolumeOffset record) {
        std::array<uint8_t, 1> byte{};
        array.medium.read(record.value + 100, byte);
        byte[0] ^= 0xff;
        array.medium.write(record.value + 100, byte, Durability::forced);
    }

    void must_be_sound() {
        const CheckReport report = MUST(peer()->check());
        CHECK_EQ(report.problems.empty() ? "" : report.problems.front().problem, std::string());
    }

    sim::Simulator& simulator;
    sim::Process& process;
    sim::Array array;
    Layout layout;
    std::vector<std::string> notices;
};

inline void on_array(const LunInfo& lun, const std::function<void(Rig&)>& body) {
    sim::Simulator simulator(1);
    Rig rig(simulator, simulator.add_process(), lun);
    rig.process.spawn([&] { body(rig); });
    CHECK(simulator.run(1000h));
}

inline void on_volume(const LunInfo& lun, const FormatOptions& options,
                      const std::function<void(Rig&)>& body) {
    on_array(lun, [&](Rig& rig) {
        rig.layout = MUST(sim::format_array(rig.array, rig.host(), options));
        body(rig);
    });
}

inline void on_volume(const std::function<void(Rig&)>& body) {
    on_volume({.size = 64 * MiB}, {}, body);
}

inline void in_both_locking_modes(const std::function<void(Rig&)>& body, uint64_t size = 64 * MiB) {
    for (const Locking locking : {Locking::compare_and_write, Locking::reserve})
        on_volume({.size = size}, {.locking = locking}, body);
}

inline std::unique_ptr<File> make_file(const Peer& peer, std::string_view path, uint64_t size,
                                       Provision provision = Provision::thin) {
    auto file = MUST(peer->create_file(path_of(path), {}, IfExists::fail));
    MUST(file->resize(size, provision));
    MUST(file->link(path_of(path), IfExists::fail));
    return file;
}

inline std::unique_ptr<File> take_snapshot(const Peer& peer, File& source, std::string_view path) {
    auto file = MUST(peer->snapshot(source, path_of(path), IfExists::fail));
    MUST(file->link(path_of(path), IfExists::fail));
    return file;
}

inline Result<> fill(ByteStore& file, uint64_t offset, size_t length, uint8_t byte) {
    const std::vector<uint8_t> data(length, byte);
    return file.write(offset, ConstBytes(data), Durability::cached);
}

inline bool holds(ByteStore& file, uint64_t offset, size_t length, uint8_t byte) {
    std::vector<uint8_t> data(length, byte ^ 0xff);
    MUST(file.read(offset, Bytes(data)));
    return data == std::vector<uint8_t>(length, byte);
}

inline uint64_t free_bytes(const Peer& peer) {
    return MUST(peer->space()).free_bytes;
}

}  // namespace vmfs::test
