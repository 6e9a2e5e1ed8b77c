// SPDX-License-Identifier: GPL-2.0-or-later
// One command's way through its attempts: Lun::run().
#include "base/safety.h"
#include "base/text.h"
#include "lun/lun.h"

namespace vmfs {
namespace {

// Whether it would do harm by landing after a later write.
bool overwrites(const LunCommand& command) {
    if (command.op == Op::raw) return command.raw->direction != Direction::in;
    return command.op == Op::write || command.op == Op::write_same || command.op == Op::unmap ||
           command.op == Op::copy;
}

// A reservation is taken only in order to write, so it counts too.
bool changes_the_lun(const LunCommand& command) {
    return overwrites(command) || command.op == Op::compare_and_write || command.op == Op::reserve;
}

}  // namespace

class Lun::Request {
public:
    Request(Lun& lun, const LunCommand& command, const Terms& terms)
        : lun_(lun),
          head_(*lun.head_),
          runtime_(lun.runtime_),
          command_(command),
          terms_(terms),
          patience_(lun.patience(terms.patience)) {
        if (terms.leased && !sabotaged(Sabotage::skip_lease_check)) command_.lease = &lun.lease();
        command_.offset = within_part(command.offset);
        command_.needs_known_device = !sabotaged(Sabotage::trust_lun_number);
    }

    Result<Answer> run() {
        while (true) {
            TRY(await_turn());
            const bool waits_for_space = lun_.waits_for_space(terms_, first_refusal_);
            Route route;
            Reply reply = attempt(route);
            std::optional<Trouble> trouble = trouble_of(reply.outcome);
            if (reply.outcome == Outcome::no_space) {
                first_refusal_ = std::min(first_refusal_, now_);
                if (waits_for_space) trouble = Trouble::pool_full;
            }
            if (!trouble) return finish(reply, std::move(route));
            TRY(react(reply, route));
            TRY(pause(*trouble, std::move(reply)));
        }
    }

private:
    [[nodiscard]] bool is_heartbeat() const { return terms_.use == PathSet::Use::heartbeat; }

    Result<> await_turn() {
        if (head_.cutoff_.is_closed()) return give_up_for_good();
        if (!terms_.leased) return {};
        // After the lease, since a lapse is what loses writes.
        do {
            while (changes_the_lun(command_) && !lun_.own_quarantine().is_over()) {
                TRY(lun_.lease().not_revoked());
                if (patience_.exhausted()) return give_up_on_quarantine();
                lun_.own_quarantine().work_or_wait(*lun_.paths_, patience_);
            }
            if (sabotaged(Sabotage::skip_lease_check)) return {};
            if (auto valid = lun_.lease().await(patience_); !valid)
                return head_.cutoff_.is_closed() ? give_up_for_good() : valid;
        } while (changes_the_lun(command_) && !lun_.own_quarantine().is_over());
        return {};
    }

    Result<> give_up_for_good() {
        head_.shut_down();
        return lun_.lease().not_revoked();
    }

    Result<> give_up_on_quarantine() {
        if (head_.cutoff_.is_closed()) return give_up_for_good();
        TRY(lun_.lease().check());
        return fail(Code::timed_out, "{}: a lost write may still be on its way", lun_.name_);
    }

    // A reset can make a command vanish from a healthy connection, and a path can lose it.
    [[nodiscard]] Duration first_attempt_limit() const {
        if (terms_.attempt_limit > 0s) return terms_.attempt_limit;
        Duration most = 15s;
        // With the landing bound, the request is then through on the other path within those 15 s.
        if (lun_.paths_->health().has_several_usable()) most = command_.op == Op::flush ? 12s : 7s;
        return std::clamp<Duration>(head_.io_timeout_.load() / 2, 1s, most);
    }

    Reply attempt(Route& route) {
        const Duration spent_before = patience_.spent();
        const bool only_reads = command_.op == Op::read || command_.op == Op::read_keys;
        auto found = lun_.paths_->route(terms_.use, only_reads, patience_);
        // A slow login must not cost the session that it has won.
        if (found && patience_.is_spent())
            found = tl::unexpected(Reply{Outcome::unsent, "no time is left"});
        Reply reply = found ? send(*found) : std::move(found.error());
        if (found) route = std::move(*found);
        now_ = runtime_.now();
        paused_for_ += patience_.spent() - spent_before;
        if (paused_for_ >= lun_.timing_.longest_pause()) lun_.note_outage();

        if (route && (held_up_by_ || !reply.good() || command_.op == Op::raw)) {
            if (std::exchange(last_path_, route->path.get()) != route->path.get())
                on_path_since_ = now_;
            lun_.paths_->report(route, reply, on_path_since_);
        }
        if (reply.good() && command_.op == Op::read && command_.lease != nullptr &&
            now_ >= command_.lease->expiry()) {
            RARE("a read outlived the lease");
            return {Outcome::aborted, "the lease lapsed"};  // the blocks may have a new owner
        }
        return reply;
    }

    Reply send(const Route& route) {
        if (command_.op == Op::reserve)
            lun_.paths_->nexuses().set_may_hold_reservation(*route, true);
        Patience limit = patience_.part(first_attempt_limit() * (1 << doublings_));
        command_.abort_time = patience_.left() - limit.left();
        const bool is_flush = command_.op == Op::flush && !is_heartbeat();
        if (is_flush) head_.cutoff_.count_flushes(1);
        Reply reply = route->session->execute(command_, limit);
        if (is_flush) head_.cutoff_.count_flushes(-1);
        constexpr int most_doublings = 5;
        if (limit.exhausted()) doublings_ = std::min(doublings_ + 1, most_doublings);
        patience_.settle(limit);
        if (reply.outcome == Outcome::lost && overwrites(command_) && !terms_.harmless_if_late)
            lun_.quarantine(route);
        if (reply.outcome == Outcome::conflict && command_.op == Op::reserve)
            lun_.paths_->nexuses().set_may_hold_reservation(*route, false);
        return reply;
    }

    Result<Answer> finish(const Reply& reply, Route route) {
        lun_.conflicts_since_.store(forever, std::memory_order_relaxed);
        if (held_up_by_) lun_.retries_.learn(*held_up_by_, now_ - held_up_since_);
        if (!route || (!reply.good() && reply.outcome != Outcome::miscompare))
            return lun_.error_for(reply);
        if (is_heartbeat()) {
            head_.cutoff_.note_heartbeat(now_);
        } else if (command_.op != Op::read) {
            head_.cutoff_.note_progress(now_);
        }
        return Answer{reply.outcome, std::move(route)};
    }

    // Does what a reply calls for, short of retrying. Fails if there is no point in that.
    Result<> react(const Reply& reply, const Route& route) {
        // Only whoever made it knows whether it can be sent twice.
        if (route && command_.op == Op::raw && command_.raw->verbatim &&
            (reply.outcome == Outcome::lost || reply.outcome == Outcome::aborted))
            return lun_.error_for(reply);
        if (reply.outcome == Outcome::conflict && lun_.fencing_key_ != 0) {
            // This session was preempted. It must never register again, for it may still
            // have old writes on their way; a new one may.
            if (route) route->session->cut();
        } else if (reply.outcome == Outcome::conflict && lun_.may_break_reservations_) {
            lun_.break_reservation(patience_);
        }
        return patience_.is_endless() ? Result<>() : lun_.check_present();
    }

    Result<> pause(Trouble trouble, Reply reply) {
        // An attempt that only ran out of time says less than those before it.
        const bool is_exhausted = patience_.exhausted();
        const bool is_cut_short = is_exhausted && held_up_by_ && trouble == Trouble::path_down;
        if (!is_cut_short) last_reply_ = std::move(reply);
        if (is_exhausted) return give_up(is_cut_short ? *held_up_by_ : trouble);
        if (held_up_by_ != trouble) {
            held_up_by_ = trouble;
            held_up_since_ = now_;
        }
        Duration delay =
            std::min(lun_.retries_.delay(trouble, now_ - held_up_since_), lun_.timing_.tick / 4);
        if (lun_.fixed_retry_delay_ > 0s) delay = lun_.fixed_retry_delay_;
        runtime_.sleep_until(std::min(now_ + delay, patience_.next_look()));
        // Members break a stuck reservation themselves, well within their leases.
        if (trouble != Trouble::reservation_conflict && trouble != Trouble::pool_full)
            paused_for_ += delay;
        return {};
    }

    Result<> give_up(Trouble trouble) {
        if (head_.cutoff_.is_closed()) return give_up_for_good();
        if (trouble == Trouble::pool_full) return lun_.error_for(last_reply_);
        return fail(last_reply_.outcome == Outcome::refused ? Code::denied : Code::timed_out,
                    "{}: gave up after {} ({}: {})", lun_.name_, human_duration(terms_.patience),
                    name_of(trouble), last_reply_.detail);
    }

    Lun& lun_;
    Lun& head_;
    Runtime& runtime_;
    LunCommand command_;
    const Terms& terms_;
    Patience patience_;
    Instant now_;  // at the end of the last attempt
    int doublings_ = 0;
    Duration paused_for_{};
    Instant first_refusal_ = forever;  // for lack of space
    std::optional<Trouble> held_up_by_;
    Instant held_up_since_;
    Reply last_reply_;
    const PathRecord* last_path_ = nullptr;
    Instant on_path_since_;
};

Result<Lun::Answer> Lun::run(const LunCommand& command, const Terms& terms) {
    return Request(*this, command, terms).run();
}

}  // namespace vmfs
