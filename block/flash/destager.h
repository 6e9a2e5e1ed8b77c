// SPDX-License-Identifier: GPL-2.0-or-later
// Takes changes from a log to the disk, for a running cache and for replay alike.
//
// Up to destage_batch requests are in flight, none of which overlap. A change is sent only when
// the disk durably has all that had been promised to the guest when the change arrived. So the
// disk alone always holds a state that a power cut could have left.
#pragma once

#include <deque>
#include <list>

#include "flash/context.h"

namespace vmfs::flash {

class Destager {
public:
    class Source {
    public:
        virtual ~Source() = default;
        // The slots lie in one frame.
        virtual Result<> read_slots(Lock& lock, Slot first, Bytes blocks) = 0;
        // The disk durably has this change, and all before it.
        virtual void retire(Serial serial, const Change& change) = 0;
        virtual void on_retired() = 0;
    };

    // The disk has everything up to `destaged`.
    Destager(Context& context, Source& source, Serial destaged);

    void push(const Change& change);
    // For a moment it uses an eighth of its batch, and leaves the flash and the CPU to a burst.
    void give_way();
    // Flushes the disk as soon as it has nothing else to do.
    void hurry(bool hurried = true);
    // Returns after stop(), once nothing is in flight.
    void run(Lock& lock);
    void stop();

    [[nodiscard]] const std::deque<Change>& backlog() const { return backlog_; }
    [[nodiscard]] Serial destaged() const { return durable_; }
    [[nodiscard]] Serial last() const { return durable_ + backlog_.size(); }
    [[nodiscard]] uint64_t dirty_bytes() const { return dirty_bytes_; }
    // Moving averages: of one request, and of how long the backlog will take.
    [[nodiscard]] Duration latency() const { return latency_; }
    [[nodiscard]] Duration time_to_destage() const;

    // Why the last attempt failed, until one succeeds. It keeps trying.
    std::optional<Error> unreadable;
    std::optional<Error> unwritable;

private:
    // Neighbouring changes, as one request.
    struct Piece {
        Piece(Runtime& runtime, Serial serial, const Change& change);
        Change range;
        std::vector<Serial> serials;
        Serial after_durable = 0;
        Serial after_written = 0;
        bool waiting = false;
        Condition turn;
    };

    Change& change_at(Serial serial) { return backlog_[serial - durable_ - 1]; }
    [[nodiscard]] size_t batch_now() const;
    void gather();
    [[nodiscard]] bool is_far_from_its_turn(Serial serial, const Change& change) const;
    bool merge(std::list<Piece>::iterator fresh, Serial serial, const Change& change);
    [[nodiscard]] bool may_start(const Piece& piece) const;
    void carry(Lock& lock, Piece& piece);
    Result<> load(Lock& lock, const Piece& piece, Bytes data);
    Result<> send(Lock& lock, const Piece& piece, Bytes data);
    [[nodiscard]] Instant flush_due() const;
    void flush(Lock& lock);
    void advance(Serial flushed);
    void fail_with(std::optional<Error>& trouble, const Error& error);
    void measure(uint64_t work);

    Context& context_;
    Source& source_;
    Condition wake_;
    std::deque<Change> backlog_;  // from durable_ + 1
    std::list<Piece> window_;
    uint64_t window_bytes_ = 0;
    Serial durable_;
    Serial written_;
    Serial taken_;
    uint64_t dirty_bytes_ = 0;
    Instant flushed_at_;
    Instant gives_way_until_;
    bool flushing_ = false;
    bool hurried_ = false;
    bool failed_ = false;  // start again from durable_, once nothing is in flight
    bool stopping_ = false;

    Duration latency_ = 1ms;
    Instant measured_at_;
    double recent_time_ = 0;
    double recent_work_ = 0;
};

}  // namespace vmfs::flash
