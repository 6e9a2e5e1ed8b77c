// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/disk.h"

namespace vmfs::stats {

void Disk::begin(Ticket& ticket, const Command& command) {
    ticket.period = 0;
    if (!enabled_.load(std::memory_order_relaxed)) return;
    const Instant now = runtime_.now();
    const std::lock_guard lock(mutex_);
    if (!enabled_.load(std::memory_order_relaxed)) return;

    ticket.arrival = {command, in_order(now), in_flight_[0] + in_flight_[1], 0};
    if (moves_data(command.kind)) {
        ticket.arrival.outstanding_alike = in_flight_[index_of(command.kind)]++;
    }
    ticket.period = period_;
    ticket.placement = collector_->arrive(ticket.arrival);
    ticket.trace = traces_;
    ticket.trace_tag = tracing_ ? trace_->arrive(ticket.arrival, latest_ - trace_began_) : 0;
}

void Disk::end(const Ticket& ticket, int error) {
    if (ticket.period == 0) return;
    const Instant now = runtime_.now();
    const std::lock_guard lock(mutex_);
    const Kind kind = ticket.arrival.command.kind;
    if (moves_data(kind)) in_flight_[index_of(kind)]--;
    if (!enabled_.load(std::memory_order_relaxed)) return;

    const Instant time = in_order(now);
    if (ticket.period == period_)
        collector_->complete(ticket.arrival, ticket.placement, time, error);
    if (ticket.trace_tag != 0 && tracing_ && ticket.trace == traces_) {
        trace_->complete(ticket.trace_tag, time - trace_began_, error);
    }
}

// A swap, so that the guest waits neither for the allocation nor for the release.
void Disk::renew(std::unique_ptr<Collector>& fresh, Instant time) {
    collector_.swap(fresh);
    collector_->set_start(time);
    stopped_at_ = time;
    period_ = period_ == UINT32_MAX ? 1 : period_ + 1;
}

void Disk::start() {
    auto fresh = collector_ ? nullptr : std::make_unique<Collector>(settings_);
    const std::lock_guard lock(mutex_);
    if (fresh) renew(fresh, in_order(runtime_.now()));
    enabled_ = true;
}

void Disk::stop() {
    {
        const std::lock_guard lock(mutex_);
        if (!enabled_) return;
        enabled_ = false;
        stopped_at_ = in_order(runtime_.now());
        if (!tracing_) return;
        end_trace(stopped_at_);
    }
    wait_for_trace();
}

void Disk::reset() {
    auto fresh = enabled_ ? std::make_unique<Collector>(settings_) : nullptr;
    const std::lock_guard lock(mutex_);
    if (fresh) {
        renew(fresh, in_order(runtime_.now()));
    } else {
        collector_.reset();
    }
}

Result<> Disk::can_start_trace() {
    if (!trace_) return {};
    const TraceStatus status = trace_->status();
    if (status.state == TraceState::finished) return {};
    return fail(Code::exists, "{} is still writing the trace {}", identity_.node, status.file);
}

void Disk::start_trace(Loop& loop, TraceTarget target, bool with_reset) {
    INVARIANT(!tracing_);
    auto writer = std::make_shared<TraceWriter>(
        runtime_, std::move(target), TraceHeader{identity_, settings_, runtime_.wall_clock()});
    loop.spawn([writer] { writer->run(); });

    auto fresh = with_reset || !collector_ ? std::make_unique<Collector>(settings_) : nullptr;
    const std::lock_guard lock(mutex_);
    trace_began_ = in_order(runtime_.now());
    if (fresh) renew(fresh, trace_began_);
    trace_ = std::move(writer);
    traces_++;
    tracing_ = true;
    enabled_ = true;
}

void Disk::end_trace(Instant time) {
    tracing_ = false;
    trace_->stop(time - trace_began_);
}

void Disk::wait_for_trace() {
    trace_->wait_until_finished(runtime_.now() + trace_patience);
}

void Disk::stop_trace() {
    {
        const std::lock_guard lock(mutex_);
        if (!tracing_) return;
        end_trace(in_order(runtime_.now()));
    }
    wait_for_trace();
}

Snapshot Disk::snapshot() {
    Snapshot snapshot{.identity = identity_, .enabled = enabled_};
    if (trace_) snapshot.trace = trace_->status();

    // The guest waits for a copy, not for the sums.
    const auto copy = std::make_unique<Collector>(settings_);
    Instant until;
    if (collector_) {
        snapshot.memory_bytes = sizeof(Disk) + sizeof(Collector);
        const std::lock_guard lock(mutex_);
        *copy = *collector_;
        until = enabled_ ? in_order(runtime_.now()) : stopped_at_;
    }
    copy->describe(snapshot, until);
    return snapshot;
}

}  // namespace vmfs::stats
