// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/iscsi_session.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <boost/container/small_vector.hpp>

#include "base/text.h"
#include "base/units.h"
#include "lun/lease.h"
#include "lun/retry.h"

namespace vmfs {
namespace {

// Together they are shorter than the landing bound.
constexpr int silent_ticks_allowed = 3;

constexpr size_t most_low_water = 512 * KiB;
// Longer writes take so long to send that the target would run dry while their answers wait.
constexpr size_t longest_coalesced_write = 32 * KiB;

// istgt runs a LUN's commands one at a time, and a write waits in that line for any data that it
// has to ask for. A sender that stalls then holds up every host, and one whose connection ends at
// the wrong moment does so for 50 s. This much travels with the command, and is never asked for.
constexpr size_t istgt_longest_write = 256 * KiB;

// TrueNAS has istgt's product name under a vendor name of its own, and is another target.
bool is_istgt(const LunInfo& info) {
    return info.product == "iSCSI DISK" ||
           (info.product == "iSCSI Disk" && info.vendor == "FreeBSD");
}

// libiscsi leaves it here, after its two bytes of length.
ConstBytes sense_data_of(const scsi_task& task) {
    if (task.datain.size <= 2) return {};
    return {task.datain.data + 2, static_cast<size_t>(task.datain.size - 2)};
}

scsi::Sense sense_of(const scsi_task& task) {
    return scsi::decode_sense(sense_data_of(task));
}

}  // namespace

Reply IscsiSession::execute(const LunCommand& command, Patience& patience) {
    if (command.op == Op::reset) return reset(patience);
    if (command.op == Op::echo) return echo(patience);
    if (command.op == Op::write && is_istgt_) return write_in_pieces(command, patience);
    return send(command, patience);
}

Reply IscsiSession::describe(Questions questions, LunInfo& info, Patience& patience) {
    if (questions == Questions::all) {
        const std::lock_guard lock(mutex_);
        is_device_in_doubt_ = false;
    }
    const auto ask = [&](const scsi::Request& request) { return send(request, {}, patience); };
    Reply reply = scsi::describe(ask, questions, info);
    if (reply.good() && questions == Questions::all) {
        sector_size_ = info.sector_size;
        is_istgt_ = is_istgt(info);
        is_tgt_ = info.vendor == "IET";
    }
    return reply;
}

void IscsiSession::pass_news_to(NewsReport report) {
    const std::lock_guard lock(mutex_);
    news_ = std::move(report);
}

void IscsiSession::log_out() {
    const std::lock_guard lock(mutex_);
    if (std::exchange(is_leaving_, true)) return;
    room_.notify_all();
    leave_if_idle();
}

void IscsiSession::leave_if_idle() {
    if (!is_leaving_ || !calls_.empty() || context_ == nullptr) return;
    if (iscsi_logout_async(context_, on_last_answer, this) != 0)
        return close(iscsi_get_error(context_));
    transmit();
}

void IscsiSession::on_last_answer(iscsi_context* /*context*/, int /*status*/, void* /*data*/,
                                  void* opaque) {
    static_cast<IscsiSession*>(opaque)->has_ended_ = true;
}

void IscsiSession::on_loop_end(Loop& loop) {
    const std::lock_guard lock(mutex_);
    if (transmission_due_on_ == &loop) transmission_due_on_ = nullptr;
    if (!watch_.forget(loop)) close("its thread has ended");
}

void IscsiSession::cut() {
    const std::lock_guard lock(mutex_);
    close("the connection was closed");
}

void IscsiSession::cut_if_leased() {
    const std::lock_guard lock(mutex_);
    if (leased_calls_ > 0) close("the lease lapsed");
}

void IscsiSession::on_ready(bool readable, bool /*writable*/) {
    const std::lock_guard lock(mutex_);
    if (watch_.is_shared() && watch_.step_back(runtime_.current_loop())) return;
    if (readable && context_ != nullptr) {
        heard_++;
        receive();
    }
    transmit();
}

void IscsiSession::on_answer(iscsi_context* /*context*/, int status, void* data, void* opaque) {
    Call& call = *static_cast<Call*>(opaque);
    call.status = status;
    if (call.is_task_management && data != nullptr) call.response = *static_cast<uint32_t*>(data);
    if (status >= SCSI_STATUS_CANCELLED) call.session.failing_ = true;
    if (call.task != nullptr && status < SCSI_STATUS_CANCELLED) call.session.note_answer(call);
    call.ended.notify_one();
}

// What cannot wait until the command's own task runs again.
void IscsiSession::note_answer(Call& call) {
    take_device_event();
    call.has_target_failure = reader_.reports_target_failure();
    call.has_underflow = reader_.reports_underflow();
    in_flight_--;
    if (call.status == SCSI_STATUS_TASK_SET_FULL) depth_.note_full(in_flight_, runtime_.now());
    if (call.status != SCSI_STATUS_GOOD || call.has_target_failure) {
        const Reply reply = call.has_target_failure
                                ? Reply{Outcome::aborted}
                                : scsi::interpret(*call.status, sense_of(*call.task));
        if (reply.device_may_differ) doubt_device();
        news_.take(call.op, reply);
    }
    call.is_after_doubt = call.device_doubts != device_doubts_;
    if (waiting_for_room_ > 0) room_.notify_one();
}

// An asynchronous message can carry any sense, a deferred error's too.
void IscsiSession::take_device_event() {
    if (!reader_.has_device_events()) return;
    doubt_device();
    for (const std::string& sense : reader_.take_device_events())
        news_.take(Op::test, scsi::interpret(scsi::status_check_condition,
                                             scsi::decode_sense(bytes_of(sense))));
}

void IscsiSession::doubt_device() {
    is_device_in_doubt_ = true;
    device_doubts_++;
    room_.notify_all();
    // libiscsi cannot take back what it has queued.
    must_drop_queue_ =
        must_drop_queue_ || (leased_calls_ > 0 && in_flight_ > 0 &&
                             (iscsi_out_queue_length(context_) > 0 || wire_->unsent() > 0));
}

// libiscsi keeps this one, and calls it again when the socket fails.
void IscsiSession::on_socket(iscsi_context* context, int status, void* data, void* opaque) {
    auto& session = *static_cast<IscsiSession*>(opaque);
    if (status != SCSI_STATUS_GOOD) session.failing_ = true;
    if (Call* call = std::exchange(session.connecting_, nullptr)) {
        on_answer(context, status, data, call);
    }
}

Reply IscsiSession::send(const LunCommand& command, Patience& patience) {
    scsi::ParameterList parameters;
    return send(scsi::encode(command, sector_size_, parameters), command, patience);
}

void IscsiSession::service(int events) {
    int problem = 0;
    socklen_t length = sizeof problem;
    // libiscsi would put a message of its own over this one.
    if (connecting_ != nullptr && getsockopt(fd_, SOL_SOCKET, SO_ERROR, &problem, &length) == 0 &&
        problem != 0) {
        return close(std::generic_category().message(problem));
    }
    if (iscsi_service(context_, events) < 0 || failing_) return close(iscsi_get_error(context_));
    if (has_ended_)
        return close(is_aborting_ ? "the target held a command until it was aborted"
                                  : "logged out");
    take_device_event();
    if (must_drop_queue_) close("the device may have changed while commands were queued");
}

void IscsiSession::receive() {
    const Wire::Use use(*wire_, Instant());
    // The socket will not report what the wire has read ahead. libiscsi stops at each short read,
    // so a long answer takes a pass of its own. Those of a third of the commands share this turn
    // of the loop, which leaves the target the others to work on.
    size_t passes = 1 + calls_.size() / 3;
    do {
        if (wire_->is_at_ping()) {
            wire_->take_over([&] { service(POLLOUT); });
            wire_->admit_ping();
        }
        if (context_ != nullptr) service(POLLIN);
    } while (context_ != nullptr &&
             (wire_->unread() > 0 || (!wire_->is_drained() && passes-- > 0)));
}

// While the target has enough to do, commands are gathered until the loop's next turn.
void IscsiSession::transmit_soon(Loop& here) {
    const bool is_due_elsewhere = transmission_due_on_ != nullptr && transmission_due_on_ != &here;
    if (3 * ++held_back_ >= calls_.size() || is_due_elsewhere) return transmit();
    if (std::exchange(transmission_due_on_, &here) != nullptr) return;
    here.spawn([self = shared_from_this()] {
        const std::lock_guard lock(self->mutex_);
        self->transmission_due_on_ = nullptr;
        if (self->held_back_ > 0) self->transmit();
    });
}

// The only place where bytes go to the socket, and so where leases are checked.
void IscsiSession::transmit() {
    held_back_ = 0;
    if (context_ == nullptr) return;
    const auto has_more = [&] {
        return wire_->unsent() > 0 || (iscsi_which_events(context_) & POLLOUT) != 0;
    };
    bool more = has_more();
    if (more && connecting_ == nullptr) {
        const Wire::Use use(*wire_,
                            std::min(send_by_, leased_calls_ > 0 ? lease_->expiry() : forever));
        wire_->set_target_idle(calls_.size() == 1);
        service(POLLOUT);
        if (context_ != nullptr && !wire_->flush()) close(std::generic_category().message(errno));
        if (broken_ && wire_->has_expired()) why_broken_ = "it became too late to send";
        if (context_ == nullptr) return;
        more = has_more();
    } else if (more) {
        pollfd socket{fd_, POLLOUT, 0};
        if (poll(&socket, 1, 0) > 0) service(POLLOUT);
        if (context_ == nullptr) return;
    }
    watch_.set_writable(more);
    set_low_water();
}

// The socket is not readable until it has this many bytes.
void IscsiSession::set_low_water() {
    size_t in_flight = 0;
    size_t shortest = SIZE_MAX;
    for (const Call* call : calls_) {
        if (call->status) continue;
        in_flight++;
        shortest = std::min(shortest, call->may_wait ? call->answer_size : 0);
    }
    const size_t batch = shortest == 0 ? 1 : coalescer_.batch(in_flight);
    const int bytes = batch == 1 ? 1 : static_cast<int>(std::min(batch * shortest, most_low_water));
    if (std::exchange(low_water_, bytes) != bytes && context_ != nullptr)
        setsockopt(fd_, SOL_SOCKET, SO_RCVLOWAT, &bytes, sizeof bytes);
}

void IscsiSession::close(const std::string& why) {
    if (context_ == nullptr) return;
    const bool says_nothing = why.empty() || why.find("reconnect") != std::string::npos;
    why_broken_ =
        says_nothing ? "the connection was lost" : printable(why.substr(0, why.find('\n')));
    broken_ = true;
    if (fd_ >= 0) {
        watch_.stop();
        // This resets the connection now. After a plain close, the kernel would go on
        // delivering our queued writes for minutes.
        const sockaddr dissolve{AF_UNSPEC, {}};
        (void)connect(fd_, &dissolve, sizeof dissolve);
    }
    iscsi_destroy_context(std::exchange(context_, nullptr));
    for (Call* call : calls_) {
        if (!call->status) call->status = SCSI_STATUS_CANCELLED;
        call->ended.notify_one();
    }
    room_.notify_all();
}

// If the process is killed or frozen, the kernel must not go on delivering its writes either.
void IscsiSession::limit_retransmission(Duration tick) {
    if (std::exchange(tick_, tick) == tick) return;
    const linger discard{1, 0};
    setsockopt(fd_, SOL_SOCKET, SO_LINGER, &discard, sizeof discard);
    const auto milliseconds = static_cast<unsigned>(silent_ticks_allowed * tick / 1ms);
    setsockopt(fd_, IPPROTO_TCP, TCP_USER_TIMEOUT, &milliseconds, sizeof milliseconds);
}

// Until the call ends, patience runs out, or the connection is found dead.
void IscsiSession::await_answer(Call& call, std::unique_lock<std::mutex>& lock,
                                Patience& patience) {
    uint64_t heard = heard_;
    int silent_ticks = 0;
    while (!call.status) {
        call.ended.wait(lock, patience.next_look());
        if (call.status || patience.exhausted()) return;
        // A target may serve nothing else while it resets.
        const bool is_silent = std::exchange(heard, heard_) == heard_ && !call.is_task_management;
        silent_ticks = is_silent && logged_in_ ? silent_ticks + 1 : 0;
        if (silent_ticks >= silent_ticks_allowed) return close("the target does not answer");
        if (silent_ticks > 0 && std::exchange(pinged_at_, heard_) != heard_) {
            // A slow target answers a ping, and a dead path does not.
            iscsi_nop_out_async(context_, nullptr, nullptr, 0, nullptr);
            transmit();
        }
    }
}

// tgt accepts a new login while the old session's commands are still in its backing store, but it
// answers an abort only once they have left. The session ends with that answer.
bool IscsiSession::begin_abort() {
    if (!is_tgt_ || is_aborting_) return is_aborting_;
    // As for a ping, no write data may be queued.
    {
        const Wire::Use use(*wire_, Instant());
        wire_->take_over([&] { service(POLLOUT); });
    }
    if (context_ == nullptr) return false;
    is_aborting_ = iscsi_task_mgmt_async(context_, lun_, ISCSI_TM_ABORT_TASK_SET, ~0U, 0,
                                         on_last_answer, this) == 0;
    transmit();
    return is_aborting_;
}

// Returns false if the session broke before an answer came.
bool IscsiSession::await(Call& call, std::unique_lock<std::mutex>& lock, Patience& patience) {
    limit_retransmission(patience.tick());
    calls_.push_back(&call);
    const Instant start = runtime_.now();
    const Duration longest_wait = coalescer_.longest_wait(calls_.size());
    Loop& here = runtime_.current_loop();
    watch_.begin_wait(here);
    call.may_wait = call.answer_size > 0 && longest_wait > 0s && !watch_.has_other_waiter(here);
    transmit_soon(here);
    if (call.may_wait && !call.status) {
        call.ended.wait(lock, std::min(start + longest_wait, patience.next_look()));
        call.may_wait = false;
        if (!call.status) set_low_water();
    }
    await_answer(call, lock, patience);
    if (!call.status && call.abort_time > 0s && begin_abort()) {
        PatienceShare aborting(patience, call.abort_time, call.abort_time);
        await_answer(call, lock, aborting);
    }
    if (!call.status) close("the target does not answer");
    if (call.status == SCSI_STATUS_GOOD) {
        const Instant end = runtime_.now();
        depth_.note_success(end);
        if (call.answer_size > 0) coalescer_.learn(end - start);
    }
    watch_.end_wait(here);
    std::erase(calls_, &call);
    if (calls_.empty()) send_by_ = forever;
    // tgt never answers an abort that somebody's reset has overtaken.
    if (calls_.empty() && is_aborting_) close("the target held a command for too long");
    leave_if_idle();
    return *call.status < SCSI_STATUS_CANCELLED;
}

// Good if the command may be sent now.
Reply IscsiSession::await_room(const LunCommand& limits, std::unique_lock<std::mutex>& lock,
                               Patience& patience) {
    const uint64_t doubts = device_doubts_;
    // Whoever leaves the line passes the turn on, since it may not use its own.
    const Finally pass_on([&] {
        if (waiting_for_room_ > 0 && !is_aborting_ && in_flight_ < depth_.limit())
            room_.notify_one();
    });
    for (bool is_next = waiting_for_room_ == 0;; is_next = true) {
        if (context_ == nullptr) return {Outcome::unsent, why_broken_};
        if (is_leaving_) return {Outcome::unsent, "the session is ending"};
        if (limits.needs_known_device && (is_device_in_doubt_ || device_doubts_ != doubts)) {
            return {.outcome = Outcome::unit_attention,
                    .detail = "the device may have changed",
                    .device_may_differ = true};
        }
        if (!is_aborting_ && in_flight_ < depth_.limit() && (is_next || in_flight_ == 0)) break;
        if (patience.exhausted()) return {Outcome::unsent, "the target's queue stays full"};
        waiting_for_room_++;
        room_.wait(lock, patience.next_look());
        waiting_for_room_--;
    }
    const Instant now = runtime_.now();
    if (now >= limits.send_by || (limits.lease != nullptr && now >= limits.lease->expiry()))
        return {Outcome::unsent, "it is too late to send the command"};
    return {};
}

Reply IscsiSession::reply_to(const Call& call, const scsi::Request& request,
                             const LunCommand& command) {
    // The status then means nothing (RFC 7143, 11.4.2).
    if (call.has_target_failure) return {Outcome::aborted, "the target reports its own failure"};
    const scsi_task& task = *call.task;
    const bool has_sense = *call.status == SCSI_STATUS_CHECK_CONDITION;
    const scsi::Sense sense = has_sense ? sense_of(task) : scsi::Sense();
    Reply reply = scsi::interpret(*call.status, sense);
    const bool is_short = call.has_underflow || task.residual_status == SCSI_RESIDUAL_UNDERFLOW;
    if (RawCommand* raw = command.raw) {
        raw->status = *call.status;
        raw->untransferred = is_short ? task.residual : 0;
        if (const ConstBytes data = sense_data_of(task); has_sense)
            raw->sense.assign(data.begin(), data.end());
        if (raw->verbatim) reply.outcome = Outcome::good;
    }
    const bool is_verbatim = command.raw != nullptr && command.raw->verbatim;
    if (call.is_after_doubt && command.needs_known_device && !is_verbatim &&
        !trouble_of(reply.outcome)) {
        return {.outcome = Outcome::aborted,
                .detail = "another device may have answered",
                .device_may_differ = true};
    }
    if (reply.good()) {
        if (request.whole && is_short)
            return {Outcome::aborted, "the target moved less data than the command has"};
    } else if (has_sense) {
        reply.detail = fmt::format("{}sense {:x}/{:02x}/{:02x}, {}",
                                   sense.is_deferred ? "deferred " : "", sense.key, sense.code >> 8,
                                   sense.code & 0xff, scsi::name_of_sense_key(sense.key));
    } else {
        reply.detail = fmt::format("SCSI status {:#x}", *call.status);
    }
    return reply;
}

Reply IscsiSession::send(const scsi::Request& request, const LunCommand& limits,
                         Patience& patience) {
    const bool reads = request.direction == scsi::Direction::in;
    const bool writes = request.direction == scsi::Direction::out;
    auto cdb = request.cdb;
    const std::unique_ptr<scsi_task, void (*)(scsi_task*)> task(
        scsi_create_task(static_cast<int>(request.cdb_size), cdb.data(),
                         reads    ? SCSI_XFER_READ
                         : writes ? SCSI_XFER_WRITE
                                  : SCSI_XFER_NONE,
                         static_cast<int>(request.data.size())),
        scsi_free_scsi_task);
    INVARIANT(task != nullptr);
    boost::container::small_vector<scsi_iovec, 32> pieces;
    request.data.for_each([&](Bytes piece) { pieces.push_back({piece.data(), piece.size()}); });
    if (reads) scsi_task_set_iov_in(task.get(), pieces.data(), static_cast<int>(pieces.size()));
    if (writes) scsi_task_set_iov_out(task.get(), pieces.data(), static_cast<int>(pieces.size()));

    std::unique_lock lock(mutex_);
    if (Reply room = await_room(limits, lock, patience); !room.good()) return room;
    Call call(*this);
    call.task = task.get();
    call.op = limits.op;
    call.abort_time = limits.abort_time;
    call.device_doubts = device_doubts_;
    if (limits.op == Op::read) call.answer_size = PduReader::header_size + request.data.size();
    if (limits.op == Op::write && request.data.size() <= longest_coalesced_write)
        call.answer_size = PduReader::header_size;
    if (iscsi_scsi_command_async(context_, lun_, task.get(), on_answer, nullptr, &call) != 0) {
        close(iscsi_get_error(context_));
        return {Outcome::unsent, why_broken_};
    }
    in_flight_++;
    send_by_ = std::min(send_by_, limits.send_by);
    if (limits.lease != nullptr) {
        lease_ = limits.lease;
        leased_calls_++;
    }
    const bool answered = await(call, lock, patience);
    if (limits.lease != nullptr) leased_calls_--;
    if (!answered) return {Outcome::lost, why_broken_};
    return reply_to(call, request, limits);
}

Reply IscsiSession::write_in_pieces(const LunCommand& command, Patience& patience) {
    Reply reply;
    LunCommand piece = command;
    const size_t size = command.data.size();
    for (size_t done = 0; done < size && reply.good(); done += istgt_longest_write) {
        piece.offset = command.offset + done;
        piece.data = command.data.slice(done, std::min(istgt_longest_write, size - done));
        reply = send(piece, patience);
    }
    return reply;
}

Reply IscsiSession::reset(Patience& patience) {
    std::unique_lock lock(mutex_);
    Call call(*this);
    call.is_task_management = true;
    if (context_ == nullptr || is_leaving_ ||
        iscsi_task_mgmt_async(context_, lun_, ISCSI_TM_LUN_RESET, ~0U, 0, on_answer, &call) != 0) {
        return {Outcome::unsent, why_broken_};
    }
    if (!await(call, lock, patience)) return {Outcome::lost, why_broken_};
    if (call.response == ISCSI_TMR_FUNC_COMPLETE) return {};
    return {Outcome::unsupported, "the target refused LOGICAL UNIT RESET"};
}

Reply IscsiSession::echo(Patience& patience) {
    constexpr uint64_t default_segment = 8 * KiB;
    std::unique_lock lock(mutex_);
    const auto declared = parse_decimal(reader_.login().value_of("MaxRecvDataSegmentLength"));
    const Buffer data(std::min(declared.value_or(default_segment), default_segment));
    Call call(*this);
    if (context_ == nullptr || is_leaving_ ||
        iscsi_nop_out_async(context_, on_answer, data.data(), static_cast<int>(data.size()),
                            &call) != 0) {
        return {Outcome::unsent, why_broken_};
    }
    return await(call, lock, patience) ? Reply() : Reply{Outcome::lost, why_broken_};
}

}  // namespace vmfs
