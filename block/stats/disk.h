// SPDX-License-Identifier: GPL-2.0-or-later
// The statistics of one live disk.
//
// begin() and end() may be called from any thread. They take one short lock, which
// puts all commands in one order, and never wait for anything else. The other
// methods are for one controlling thread at a time.
#pragma once

#include "stats/collector.h"
#include "stats/trace_writer.h"

namespace vmfs::stats {

// Stays with a command from begin() to end().
struct Ticket {
    Arrival arrival;
    uint32_t period;     // of collection; 0 if the command is not counted
    uint32_t trace;      // which trace has it
    uint32_t trace_tag;  // 0 if none has
    Placement placement;
};

class Disk {
public:
    // How long the controlling thread waits for a trace's last records.
    static constexpr Duration trace_patience = 2s;

    // The settings must have passed check(). It starts out stopped.
    Disk(Runtime& runtime, Identity identity, const Settings& settings)
        : runtime_(runtime), identity_(std::move(identity)), settings_(settings) {}
    Disk(const Disk&) = delete;
    Disk& operator=(const Disk&) = delete;
    ~Disk() { stop_trace(); }

    void begin(Ticket& ticket, const Command& command);
    // `error` is 0 or a positive errno.
    void end(const Ticket& ticket, int error);

    void start();
    // Stops the trace too.
    void stop();
    void reset();

    [[nodiscard]] Result<> can_start_trace();
    // Starts collecting too. The file is written on `loop`, which must outlive that work.
    void start_trace(Loop& loop, TraceTarget target, bool with_reset);
    void stop_trace();

    Snapshot snapshot();

private:
    // These need the lock. Times are read before it is taken, so they may arrive out of order.
    Instant in_order(Instant time) { return latest_ = std::max(latest_, time); }
    void renew(std::unique_ptr<Collector>& fresh, Instant time);
    void end_trace(Instant time);

    void wait_for_trace();

    Runtime& runtime_;
    const Identity identity_;
    const Settings settings_;
    std::atomic<bool> enabled_{false};  // changes under the lock

    std::mutex mutex_;  // guards the rest
    Instant latest_;
    std::array<uint32_t, 2> in_flight_{};  // reads, writes
    uint32_t period_ = 0;                  // changes at each reset
    uint32_t traces_ = 0;
    bool tracing_ = false;
    std::unique_ptr<Collector> collector_;  // null until the first start
    Instant stopped_at_;
    Instant trace_began_;
    std::shared_ptr<TraceWriter> trace_;
};

}  // namespace vmfs::stats
