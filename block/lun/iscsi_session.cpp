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

namespace vmfs {
namespace {

// Together they are shorter than the landing bound.
constexpr int silent_ticks_allowed = 3;

constexpr size_t pdu_header_size = 48;
constexpr size_t most_low_water = 512 * KiB;
// Longer writes take so long to send that the target would run dry while their answers wait.
constexpr size_t longest_coalesced_write = 32 * KiB;

// istgt runs a LUN's commands one at a time, and a write waits in that line for any data that it
// has to ask for. A sender that stalls then holds up every host, and one whose connection ends at
// the wrong moment does so for 50 s. This much travels with the command, and is never asked for.
constexpr size_t istgt_longest_write = 256 * KiB;

// Whether an answered request is the standard INQUIRY, and shows istgt's product name.
bool reveals_istgt(const scsi::Request& request) {
    constexpr size_t product_at = 16;
    std::array<uint8_t, 10> product{};
    if (request.cdb[0] != 0x12 || request.cdb[1] != 0) return false;
    request.data.slice(product_at, product.size()).copy_to(product);
    return text_of(product) == "iSCSI DISK" || text_of(product) == "iSCSI Disk";
}

}  // namespace

Reply IscsiSession::execute(const LunCommand& command, Patience& patience) {
    if (command.op == Op::reset) return reset(patience);
    if (command.op == Op::write && is_istgt_) return write_in_pieces(command, patience);
    return send(command, patience);
}

Reply IscsiSession::describe(LunInfo& info, Patience& patience) {
    const auto ask = [&](const scsi::Request& request) {
        Reply answer = send(request, {}, patience);
        if (answer.good() && reveals_istgt(request)) is_istgt_ = true;
        return answer;
    };
    Reply reply = scsi::describe(ask, info);
    if (reply.good()) sector_size_ = info.sector_size;
    return reply;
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
    call.ended.notify_one();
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
    if (iscsi_service(context_, events) < 0 || failing_) close(iscsi_get_error(context_));
}

void IscsiSession::receive() {
    const Wire::Use use(*wire_, Instant());
    // The socket will not report what the wire has read ahead. libiscsi stops at each short read,
    // so a long answer takes a pass of its own. Those of a third of the commands share this turn
    // of the loop, which leaves the target the others to work on.
    size_t passes = 1 + calls_.size() / 3;
    do {
        service(POLLIN);
    } while (context_ != nullptr &&
             (wire_->unread() > 0 || (!wire_->is_drained() && passes-- > 0)));
}

// While the target has enough to do, commands are gathered until the loop's next turn.
void IscsiSession::transmit_soon() {
    if (3 * ++held_back_ >= calls_.size()) return transmit();
    if (std::exchange(is_transmission_due_, true)) return;
    loop_.spawn([self = shared_from_this()] {
        const std::lock_guard lock(self->mutex_);
        self->is_transmission_due_ = false;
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
    if (std::exchange(watching_writes_, more) != more) loop_.watch(fd_, shared_from_this(), more);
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
        loop_.unwatch(fd_);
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
}

// If the process is killed or frozen, the kernel must not go on delivering its writes either.
void IscsiSession::limit_retransmission(Duration tick) {
    if (std::exchange(tick_, tick) == tick) return;
    const linger discard{1, 0};
    setsockopt(fd_, SOL_SOCKET, SO_LINGER, &discard, sizeof discard);
    const auto milliseconds = static_cast<unsigned>(silent_ticks_allowed * tick / 1ms);
    setsockopt(fd_, IPPROTO_TCP, TCP_USER_TIMEOUT, &milliseconds, sizeof milliseconds);
}

// Returns false if the session broke before an answer came.
bool IscsiSession::await(Call& call, std::unique_lock<std::mutex>& lock, Patience& patience) {
    limit_retransmission(patience.tick());
    calls_.push_back(&call);
    const Instant start = runtime_.now();
    const Duration longest_wait = coalescer_.longest_wait(calls_.size());
    call.may_wait = call.answer_size > 0 && longest_wait > 0s;
    transmit_soon();
    if (call.may_wait && !call.status) {
        call.ended.wait(lock, std::min(start + longest_wait, patience.next_look()));
        call.may_wait = false;
        if (!call.status) set_low_water();
    }
    uint64_t heard = heard_;
    int silent_ticks = 0;
    while (!call.status) {
        call.ended.wait(lock, patience.next_look());
        if (call.status) break;
        silent_ticks = std::exchange(heard, heard_) == heard_ ? silent_ticks + 1 : 0;
        if (patience.exhausted() || (logged_in_ && silent_ticks >= silent_ticks_allowed)) {
            close("the target does not answer");
        } else if (logged_in_ && silent_ticks > 0 && std::exchange(pinged_at_, heard_) != heard_) {
            // A slow target answers a ping, and a dead path does not.
            iscsi_nop_out_async(context_, nullptr, nullptr, 0, nullptr);
            transmit();
        }
    }
    if (call.answer_size > 0 && call.status == SCSI_STATUS_GOOD)
        coalescer_.learn(runtime_.now() - start);
    std::erase(calls_, &call);
    if (calls_.empty()) send_by_ = forever;
    return *call.status < SCSI_STATUS_CANCELLED;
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
    if (context_ == nullptr) return {Outcome::unsent, why_broken_};
    const Instant now = runtime_.now();
    if (now >= limits.send_by || (limits.lease != nullptr && now >= limits.lease->expiry())) {
        return {Outcome::unsent, "it is too late to send the command"};
    }
    Call call(*this);
    if (limits.op == Op::read) call.answer_size = pdu_header_size + request.data.size();
    if (limits.op == Op::write && request.data.size() <= longest_coalesced_write)
        call.answer_size = pdu_header_size;
    if (iscsi_scsi_command_async(context_, lun_, task.get(), on_answer, nullptr, &call) != 0) {
        close(iscsi_get_error(context_));
        return {Outcome::unsent, why_broken_};
    }
    send_by_ = std::min(send_by_, limits.send_by);
    if (limits.lease != nullptr) {
        lease_ = limits.lease;
        leased_calls_++;
    }
    const bool answered = await(call, lock, patience);
    if (limits.lease != nullptr) leased_calls_--;
    if (!answered) return {Outcome::lost, why_broken_};

    if (RawCommand* raw = limits.raw) {
        raw->status = *call.status;
        raw->untransferred = task->residual_status == SCSI_RESIDUAL_UNDERFLOW ? task->residual : 0;
        // libiscsi leaves the sense data here, after its two bytes of length.
        if (*call.status == SCSI_STATUS_CHECK_CONDITION && task->datain.size > 2)
            raw->sense.assign(task->datain.data + 2, task->datain.data + task->datain.size);
        if (raw->verbatim) return {};
    }
    const int key = task->sense.key;
    const int code = task->sense.ascq;
    Reply reply{scsi::classify(*call.status, key, code)};
    if (*call.status == SCSI_STATUS_CHECK_CONDITION) {
        reply.detail = fmt::format("sense {:x}/{:02x}/{:02x}, {}", key, code >> 8, code & 0xff,
                                   scsi_sense_key_str(key));
        reply.cache_may_be_lost = scsi::reports_reset(key, code);
    } else if (!reply.good()) {
        reply.detail = fmt::format("SCSI status {:#x}", *call.status);
    } else if (request.whole && reads && task->residual_status == SCSI_RESIDUAL_UNDERFLOW) {
        return {Outcome::failed, "the target sent less data than was asked for"};
    }
    return reply;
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
    if (context_ == nullptr ||
        iscsi_task_mgmt_async(context_, lun_, ISCSI_TM_LUN_RESET, ~0U, 0, on_answer, &call) != 0) {
        return {Outcome::unsent, why_broken_};
    }
    if (!await(call, lock, patience)) return {Outcome::lost, why_broken_};
    if (call.response == ISCSI_TMR_FUNC_COMPLETE) return {};
    return {Outcome::unsupported, "the target refused LOGICAL UNIT RESET"};
}

}  // namespace vmfs
