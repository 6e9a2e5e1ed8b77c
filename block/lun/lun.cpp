// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/lun.h"

#include "base/safety.h"
#include "base/text.h"

namespace vmfs {
namespace {

constexpr Duration discovery_timeout = 5s;
constexpr unsigned parallel_writes = 16;

// Whether it would do harm by landing after a later write.
bool overwrites(const LunCommand& command) {
    if (command.op == Op::raw) return command.raw->direction != Direction::in;
    return command.op == Op::write || command.op == Op::write_same || command.op == Op::unmap ||
           command.op == Op::copy;
}

}  // namespace

Lun::Lun(Runtime& runtime, std::string name, std::vector<std::unique_ptr<Path>> paths,
         LunSettings settings)
    : runtime_(runtime),
      name_(std::move(name)),
      settings_(settings),
      lease_(runtime),
      paths_(runtime, std::move(paths)),
      may_break_reservations_(settings.may_break_reservations) {}

Lun::~Lun() {
    const std::lock_guard lock(head_->followers_mutex_);
    std::erase(head_->followers_, this);
}

Result<std::unique_ptr<Lun>> Lun::open(Runtime& runtime, std::string name,
                                       std::vector<std::unique_ptr<Path>> paths,
                                       LunSettings settings) {
    auto lun = std::make_unique<Lun>(runtime, std::move(name), std::move(paths), settings);
    TRY(about(lun->name_, lun->paths_.discover(discovery_timeout)));
    // Its size is still unknown if a reservation kept the questions out.
    if (lun->info().size == 0) TRY(lun->run({Op::test}, lun->bounded()));
    return lun;
}

Result<uint64_t> Lun::measure() {
    const Terms terms = bounded();
    Patience patience(runtime_, terms.patience, timing_.tick);
    while (true) {
        LunInfo now;
        const Reply reply = TRY(run({Op::test}, terms)).route.session->describe(now, patience);
        if (reply.good()) return measured_ = now.size;
        if (!trouble_of(reply.outcome)) return error_for(reply);
        if (patience.exhausted())
            return fail(Code::timed_out, "{} does not tell its size: {}", name_, reply.detail);
        runtime_.sleep(1ms);
    }
}

void Lun::follow(Lun& head, std::optional<size_t> number) {
    head_ = &head;
    number_ = number;
    timing_ = head.timing_;
    may_break_reservations_ = number && head.may_break_reservations_;
    const std::lock_guard lock(head.followers_mutex_);
    head.followers_.push_back(this);
}

void Lun::attach(std::unique_ptr<Lun> part) {
    INVARIANT(part->head_ == this && part->number_ == part_count_);
    if (fencing_key_ != 0) part->use_array_fencing(fencing_key_);
    parts_.at(part_count_) = std::move(part);
    part_count_++;
}

Result<Lun*> Lun::part_at(uint64_t offset) {
    const size_t number = part_of(offset);
    if (number == 0 || number == number_) return this;
    if (number < part_count_) return &part(number);
    return fail(Code::corrupt, "metadata points to LUN {} of a volume that spans {}", number + 1,
                part_count());
}

uint64_t Lun::cache_epoch() {
    uint64_t epoch = 0;
    for (size_t number = 0; number < part_count_; number++)
        epoch += part(number).paths_.cache_epoch();
    return epoch;
}

void Lun::use_array_fencing(uint64_t key) {
    for (size_t number = 0; number < part_count_; number++) {
        part(number).fencing_key_ = key;
        part(number).paths_.register_with(key);
    }
}

Terms Lun::bounded() {
    const Instant since = head_->fenced_since_;
    if (since == forever) return {settings_.io_timeout};
    return {std::clamp(since + settings_.io_timeout - runtime_.now(), 0ns, settings_.io_timeout)};
}

void Lun::cut_all_sessions(void (Session::*cut)()) {
    paths_.cut_sessions(cut);
    const std::lock_guard lock(followers_mutex_);
    for (Lun* follower : followers_) follower->paths_.cut_sessions(cut);
}

void Lun::set_fenced(bool fenced) {
    fenced_since_ = fenced ? runtime_.now() : forever;
    if (fenced) cut_all_sessions(&Session::cut_if_leased);
}

void Lun::shut_down() {
    lease_.revoke({Code::cancelled, name_ + " has been closed"});
    shut_down_ = true;
    cut_all_sessions(&Session::cut);
}

void Lun::quarantine() {
    if (sabotaged(Sabotage::skip_quarantine)) return;
    RARE("a lost write holds back later ones");
    const Instant end = runtime_.now() + timing_.landing_bound;
    Instant known = head_->quarantine_end_;
    while (known < end && !head_->quarantine_end_.compare_exchange_weak(known, end)) {
    }
}

Failure Lun::error_for(const Reply& reply) const {
    switch (reply.outcome) {
        case Outcome::no_space:
            return fail(Code::no_space, "{}: the storage behind the LUN is full", name_);
        case Outcome::write_protected:
            return fail(Code::read_only, "{} is write-protected", name_);
        case Outcome::unsupported:
            return fail(Code::unsupported, "{} refused a command: {}", name_, reply.detail);
        default:
            return fail(Code::io, "{}: {}", name_, reply.detail);
    }
}

Result<> Lun::await_turn(const LunCommand& command, const Terms& terms, Patience& patience) {
    if (!terms.leased) return head_->shut_down_ ? lease().not_revoked() : Result<>();
    // A reservation is taken only in order to write, so it waits too.
    const bool writes =
        overwrites(command) || command.op == Op::compare_and_write || command.op == Op::reserve;
    while (writes && runtime_.now() < head_->quarantine_end_.load()) {
        TRY(lease().not_revoked());
        if (patience.exhausted()) {
            return fail(Code::timed_out, "{}: a lost write may still be on its way", name_);
        }
        runtime_.sleep_until(std::min(patience.next_look(), head_->quarantine_end_.load()));
    }
    if (sabotaged(Sabotage::skip_lease_check)) return {};
    return lease().await(patience);
}

void Lun::break_reservation(Patience& patience) {
    const Instant now = runtime_.now();
    Instant since = forever;
    if (conflicts_since_.compare_exchange_strong(since, now)) return;
    if (now - since < timing_.break_reservation_after) return;
    // Whoever moves the time on is the one who resets.
    if (!conflicts_since_.compare_exchange_strong(since, now)) return;
    RARE("a stuck reservation is broken");
    paths_.reset_lun(patience);
}

// Does what a reply calls for, short of retrying. Fails if there is no point in that.
Result<> Lun::react(const Reply& reply, const PathSet::Route* route, Patience& patience) {
    if (reply.outcome == Outcome::conflict && fencing_key_ != 0) {
        // This session was preempted. It must never register again, for it may still
        // have old writes on their way; a new one may.
        if (route != nullptr) route->session->cut();
    } else if (reply.outcome == Outcome::conflict && may_break_reservations_) {
        break_reservation(patience);
    }
    if (reply.outcome != Outcome::absent) return {};
    const auto since = paths_.absent_since();
    if (!since || runtime_.now() - *since < timing_.declare_lost_after) return {};
    const auto lost = fail(Code::device_lost, "{} is gone: {}", name_, reply.detail);
    if (number_) lease().revoke(lost.value());
    return lost;
}

Result<Lun::Answer> Lun::run(LunCommand command, const Terms& terms) {
    Patience patience(runtime_, terms.patience, timing_.tick);
    if (terms.leased && !sabotaged(Sabotage::skip_lease_check)) command.lease = &lease();
    command.offset = within_part(command.offset);
    // A reset can make a command vanish from a healthy connection.
    Duration attempt_limit = std::max<Duration>(settings_.io_timeout / 2, 1s);
    if (terms.attempt_limit > 0s) attempt_limit = terms.attempt_limit;
    std::optional<Trouble> held_up_by;
    Instant held_up_since;
    std::string detail;
    while (true) {
        TRY(await_turn(command, terms, patience));
        Patience attempt = patience.part(attempt_limit);
        auto route = paths_.route(terms.use, attempt);
        // A slow login must not cost the session that it has won.
        if (route && attempt.is_spent())
            route = tl::unexpected(Reply{Outcome::unsent, "no time is left"});
        Reply reply = route ? route->session->execute(command, attempt) : std::move(route.error());
        patience.settle(attempt);
        if (route && (held_up_by || !reply.good())) paths_.report(*route, reply);

        const Instant now = runtime_.now();
        if (reply.good() && command.op == Op::read && command.lease && now >= lease().expiry()) {
            RARE("a read outlived the lease");
            reply = {Outcome::aborted, "the lease lapsed"};  // the blocks may have a new owner
        }
        const auto trouble = trouble_of(reply.outcome);
        if (!trouble) {
            conflicts_since_.store(forever, std::memory_order_relaxed);
            if (held_up_by) retries_.learn(*held_up_by, now - held_up_since);
            if (!route || (!reply.good() && reply.outcome != Outcome::miscompare)) {
                return error_for(reply);
            }
            return Answer{reply.outcome, std::move(*route)};
        }

        if (reply.outcome == Outcome::lost) {
            if (overwrites(command) && !terms.harmless_if_late) quarantine();
            // Only whoever made it knows whether it can be sent twice.
            if (command.op == Op::raw && command.raw->verbatim) return error_for(reply);
            if (attempt.exhausted()) attempt_limit = std::min<Duration>(2 * attempt_limit, 10min);
        }
        TRY(react(reply, route ? &*route : nullptr, patience));
        // An attempt that only ran out of time says less than those before it.
        const bool is_exhausted = patience.exhausted();
        const bool is_cut_short = is_exhausted && held_up_by && *trouble == Trouble::path_down;
        if (!is_cut_short) detail = std::move(reply.detail);
        if (is_exhausted) {
            return fail(Code::timed_out, "{}: gave up after {} ({}: {})", name_,
                        human_duration(terms.patience),
                        name_of(is_cut_short ? *held_up_by : *trouble), detail);
        }
        if (held_up_by != trouble) {
            held_up_by = trouble;
            held_up_since = now;
        }
        Duration delay = std::min(retries_.delay(*trouble, now - held_up_since), timing_.tick / 4);
        if (settings_.fixed_retry_delay > 0s) delay = settings_.fixed_retry_delay;
        runtime_.sleep_until(std::min(now + delay, patience.next_look()));
    }
}

Result<> Lun::transfer(Op op, uint64_t offset, IoVector data, bool fua, const Terms& terms) {
    const LunInfo& lun = info();
    offset = within_part(offset);
    INVARIANT(offset % lun.sector_size == 0 && data.size() % lun.sector_size == 0);
    if (const uint64_t end = size(); offset > end || data.size() > end - offset) {
        return fail(Code::corrupt, "{} ends at byte {}, before byte {}", name_, end,
                    offset + data.size());
    }
    for (size_t done = 0; done < data.size(); done += lun.max_transfer) {
        const size_t length = std::min<size_t>(lun.max_transfer, data.size() - done);
        TRY(run({op, offset + done, data.slice(done, length), fua}, terms));
    }
    return {};
}

Result<> Lun::read(uint64_t offset, IoVector data, const Terms& terms) {
    return TRY(part_at(offset))->transfer(Op::read, offset, data, false, terms);
}

Result<> Lun::write(uint64_t offset, IoVector data, Durability durability, const Terms& terms) {
    Lun& part = *TRY(part_at(offset));
    const bool forced = durability == Durability::forced;
    if (!forced || part.info().has_fua)
        return part.transfer(Op::write, offset, data, forced, terms);
    uint64_t epoch = 0;
    do {
        epoch = part.paths_.cache_epoch();
        TRY(part.transfer(Op::write, offset, data, false, terms));
        TRY(part.run({Op::flush}, terms));
    } while (epoch != part.paths_.cache_epoch());
    return {};
}

Result<> Lun::flush_parts(std::span<Lun* const> parts, const Terms& terms) {
    const auto flush_one = [&](size_t index) -> Result<> {
        TRY(parts[index]->run({Op::flush}, terms));
        return {};
    };
    if (parts.size() == 1) return flush_one(0);
    return for_each_parallel(runtime_, parts.size(), most_parts, flush_one);
}

Result<> Lun::flush(const Terms& terms) {
    std::array<Lun*, most_parts> all{};
    const size_t count = part_count_;
    for (size_t number = 0; number < count; number++) all.at(number) = &part(number);
    return flush_parts(std::span(all).first(count), terms);
}

Result<> Lun::write_durably(std::span<const SectorWrite> writes, const Terms& terms) {
    // For a few, FUA saves the round trip of a flush.
    constexpr size_t most_forced = 4;
    if (writes.size() <= (info().has_fua ? most_forced : 1)) {
        return for_each_parallel(runtime_, writes.size(), most_forced, [&](size_t index) {
            return write(writes[index].offset, writes[index].data, Durability::forced, terms);
        });
    }
    std::vector<Lun*> touched;
    for (const SectorWrite& write : writes) {
        Lun* part = TRY(part_at(write.offset));
        if (std::ranges::find(touched, part) == touched.end()) touched.push_back(part);
    }
    uint64_t epoch = 0;
    do {
        epoch = cache_epoch();
        TRY(for_each_parallel(runtime_, writes.size(), parallel_writes, [&](size_t index) {
            return write(writes[index].offset, writes[index].data, Durability::cached, terms);
        }));
        TRY(flush_parts(touched, terms));
    } while (epoch != cache_epoch());
    return {};
}

}  // namespace vmfs
