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
    uint64_t held = 0;            // for up to a minute, whatever becomes of its connection
    uint64_t target_failure = 0;
    uint64_t deferred_error = 0;
    uint64_t failed_flush = 0;  // it loses the cache
};

struct Host {
    Process& process;
    std::vector<Duration> path_down_until = {0s};  // one for each path
    bool is_dead = false;
    // Called as each command is sent, and when one of them has changed the medium.
    std::function<void()> on_send = {};
    std::function<void(uint64_t offset)> on_landed = {};
    // Whether a command that the array has held may still land. See docs/failures.md.
    std::function<bool()> may_land_late = {};

    // What one of its paths does wrong, though it can be reached.
    enum class Sickness { none, small_packets, busy, unavailable, lacks_lun };
    Sickness sickness = Sickness::none;
    size_t sick_path = 0;
};

class Array {
public:
    Array(Simulator& simulator, LunInfo lun) : info(std::move(lun)), simulator_(simulator) {}

    std::vector<std::unique_ptr<Path>> paths_for(const std::shared_ptr<Host>& host);

    // Loses the cache, the sessions and all reservations, and comes back after `downtime`.
    void power_cycle(Duration downtime);
    // LOGICAL UNIT RESET.
    void reset();
    // A controller fails over. It holds every command meanwhile, or drops the connections.
    void fail_over(Duration length, bool keeps_connections);
    // Another device has the LUN's number for a while.
    void swap_device(Duration length, bool is_announced);
    // Ends those two early.
    void come_back() { down_until_ = paused_until_ = swapped_until_ = {}; }
    [[nodiscard]] size_t open_sessions() const;
    [[nodiscard]] size_t registrations() const { return keys_.size(); }

    std::string name = "the LUN";
    std::vector<Array*> neighbours;  // the other LUNs that its hosts see, and that it can copy from
    LunInfo info;
    Medium medium;
    // An array may also say that it has zeroed or copied, and do nothing.
    enum class Offloading { none, real, pretended };
    Offloading offloading = Offloading::none;
    std::set<const Host*> unreachable_from;
    bool is_pool_full = false;        // only what has been written before can be written
    bool refuses_overwrites = false;  // then nothing can
    CommandFaults faults;
    std::function<void()> on_cache_lost = {};  // without a power cut
    int deferred_sense_key = 1;                // RECOVERED ERROR
    bool is_transitioning = false;             // in ALUA's sense, on every path but this one:
    std::optional<size_t> first_path_back;
    bool has_port_for_each_path = false;
    Duration hold_next_write{};
    uint64_t logins = 0;
    uint64_t stray_writes = 0;  // to the other device, sent after the news of it
    bool has_compare_and_write = true;
    bool keeps_reservation_of_lost_session = false;  // as LIO does
    Duration latest_landing = 4500ms;                // of a command from a living host
    Duration latest_landing_of_dead = 4500ms;
    std::map<Op, uint64_t> commands;  // how many were sent
    uint64_t power_cycles = 0;
    uint64_t cache_losses = 0;     // by failed flushes
    bool is_carrying_out = false;  // tells on_landed() which array calls

private:
    friend class ArraySession;
    friend class ArrayPath;

    // The target's side of a session. It lasts until the session's last command has landed.
    struct Nexus {
        uint64_t number;  // the same for each login of one initiator at one port
        uint64_t power_cycles;
        uint64_t resets_seen;
        unsigned in_flight = 0;
        bool is_cut = false;
        bool is_ended = false;  // by a later login
        uint64_t swaps_seen = 0;
        uint64_t cache_losses_seen = 0;
        bool has_news_of_swap = false;  // its initiator has
    };
    struct Delivery;

    Outcome carry_out(Delivery& delivery);
    Outcome transfer(Delivery& delivery);
    Outcome offload(Delivery& delivery);
    Outcome reserve_persistently(Delivery& delivery);
    std::optional<Outcome> misbehave(Delivery& delivery);
    std::shared_ptr<Nexus> log_in(uint64_t initiator, size_t port);
    [[nodiscard]] bool is_swapped() const { return simulator_.elapsed() < swapped_until_; }
    void end_if_over(const Nexus& nexus);

    Simulator& simulator_;
    Duration down_until_{};
    Duration paused_until_{};
    Duration swapped_until_{};
    uint64_t announced_swaps_ = 0;
    std::map<std::pair<uint64_t, size_t>, std::shared_ptr<Nexus>>
        nexuses_;  // by initiator and port
    uint64_t resets_ = 0;
    uint64_t reserved_by_ = 0;
    std::map<uint64_t, uint64_t> keys_;  // by nexus
    bool is_reserved_for_registrants_ = false;
};

}  // namespace vmfs::sim
