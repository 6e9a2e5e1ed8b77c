// SPDX-License-Identifier: GPL-2.0-or-later
// A simulated array with one LUN, and the hosts' links to it.
#pragma once

#include <set>

#include "lun/session.h"
#include "sim/medium.h"

namespace vmfs::sim {

// Each is the odds against it for one command; 0 means never.
struct CommandFaults {
    uint64_t busy = 0;
    uint64_t lost_reply = 0;
    uint64_t late_landing = 0;
    uint64_t false_miscompare = 0;
    uint64_t torn_write = 0;
    uint64_t slow = 0;
    uint64_t failed_offload = 0;  // half-way
};

struct Host {
    Process& process;
    std::vector<Duration> path_down_until = {0s};  // one for each path
    bool is_dead = false;
    // Called as each command is sent, and when one of them has changed the medium.
    std::function<void()> on_send = {};
    std::function<void(uint64_t offset)> on_landed = {};
};

class Array {
public:
    Array(Simulator& simulator, LunInfo lun) : info(std::move(lun)), simulator_(simulator) {}

    std::vector<std::unique_ptr<Path>> paths_for(const std::shared_ptr<Host>& host);

    // Loses the cache, the sessions and all reservations, and comes back after `downtime`.
    void power_cycle(Duration downtime);
    // LOGICAL UNIT RESET.
    void reset();

    std::string name = "the LUN";
    std::vector<Array*> neighbours;  // the other LUNs that its hosts see, and that it can copy from
    LunInfo info;
    Medium medium;
    // An array may also say that it has zeroed or copied, and do nothing.
    enum class Offloading { none, real, pretended };
    Offloading offloading = Offloading::none;
    std::set<const Host*> unreachable_from;
    bool is_pool_full = false;  // only what has been written before can be written
    CommandFaults faults;
    bool has_compare_and_write = true;
    bool keeps_reservation_of_lost_session = false;  // as LIO does
    Duration latest_landing = 4500ms;                // of a command from a living host
    Duration latest_landing_of_dead = 4500ms;
    std::map<Op, uint64_t> commands;  // how many were sent
    uint64_t power_cycles = 0;
    bool is_carrying_out = false;  // tells on_landed() which array calls

private:
    friend class ArraySession;
    friend class ArrayPath;

    // The target's side of a session. It lasts until the session's last command has landed.
    struct Nexus {
        uint64_t number;
        uint64_t power_cycles;
        uint64_t resets_seen;
        unsigned in_flight = 0;
        bool is_cut = false;
    };
    struct Delivery;

    Outcome carry_out(Delivery& delivery);
    Outcome transfer(Delivery& delivery);
    Outcome offload(Delivery& delivery);
    Outcome reserve_persistently(Delivery& delivery);
    void end_if_over(const Nexus& nexus);

    Simulator& simulator_;
    Duration down_until_{};
    uint64_t nexuses_ = 0;
    uint64_t resets_ = 0;
    uint64_t reserved_by_ = 0;
    std::map<uint64_t, uint64_t> keys_;  // by nexus
    bool is_reserved_for_registrants_ = false;
};

}  // namespace vmfs::sim
