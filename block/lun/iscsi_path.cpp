// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/iscsi_path.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <boost/container/small_vector.hpp>

#include "base/text.h"
#include "base/units.h"
#include "lun/lease.h"
#include "lun/scsi.h"
#include "lun/wire.h"

namespace vmfs {
namespace {

// Together they are shorter than the landing bound.
constexpr int silent_ticks_allowed = 3;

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

class IscsiSession final : public Session,
                           public SocketHandler,
                           public std::enable_shared_from_this<IscsiSession> {
public:
    IscsiSession(Runtime& runtime, unsigned lun)
        : runtime_(runtime), loop_(runtime.current_loop()), lun_(static_cast<int>(lun)) {}

    // Returns the portal that the target sends us on to, or "" once logged in.
    Result<std::string> log_in(const std::string& address, const IscsiLogin& login,
                               Patience& patience);

    Reply execute(const LunCommand& command, Patience& patience) override {
        if (command.op == Op::reset) return reset(patience);
        if (command.op == Op::write && is_istgt_) return write_in_pieces(command, patience);
        return send(command, patience);
    }

    Reply describe(LunInfo& info, Patience& patience) override {
        const auto ask = [&](const scsi::Request& request) {
            Reply answer = send(request, {}, patience);
            if (answer.good() && reveals_istgt(request)) is_istgt_ = true;
            return answer;
        };
        Reply reply = scsi::describe(ask, info);
        if (reply.good()) sector_size_ = info.sector_size;
        return reply;
    }

    bool broken() override { return broken_; }

    void cut() override {
        const std::lock_guard lock(mutex_);
        close("the connection was closed");
    }

    void cut_if_leased() override {
        const std::lock_guard lock(mutex_);
        if (leased_calls_ > 0) close("the lease lapsed");
    }

    void on_ready(bool readable, bool /*writable*/) override {
        const std::lock_guard lock(mutex_);
        if (readable && context_ != nullptr) {
            heard_++;
            receive();
        }
        transmit();
    }

private:
    // One exchange with the target. It lives on the stack of the task that waits for it.
    struct Call {
        explicit Call(IscsiSession& owner) : session(owner), ended(owner.runtime_) {}
        IscsiSession& session;
        Condition ended;
        std::optional<int> status;
        uint32_t response = 0;  // of a task-management function
        bool is_task_management = false;
    };

    static void on_answer(iscsi_context* /*context*/, int status, void* data, void* opaque) {
        Call& call = *static_cast<Call*>(opaque);
        call.status = status;
        if (call.is_task_management && data != nullptr)
            call.response = *static_cast<uint32_t*>(data);
        if (status >= SCSI_STATUS_CANCELLED) call.session.failing_ = true;
        call.ended.notify_one();
    }

    // libiscsi keeps this one, and calls it again when the socket fails.
    static void on_socket(iscsi_context* context, int status, void* data, void* opaque) {
        auto& session = *static_cast<IscsiSession*>(opaque);
        if (status != SCSI_STATUS_GOOD) session.failing_ = true;
        if (Call* call = std::exchange(session.connecting_, nullptr)) {
            on_answer(context, status, data, call);
        }
    }

    Reply send(const LunCommand& command, Patience& patience) {
        scsi::ParameterList parameters;
        return send(scsi::encode(command, sector_size_, parameters), command, patience);
    }

    Reply send(const scsi::Request& request, const LunCommand& limits, Patience& patience);
    Reply write_in_pieces(const LunCommand& command, Patience& patience);
    Reply reset(Patience& patience);
    bool await(Call& call, std::unique_lock<std::mutex>& lock, Patience& patience);
    void service(int events);
    void receive();
    void transmit_soon();
    void transmit();
    void close(const std::string& why);
    void limit_retransmission(Duration tick);
    Result<> configure(const IscsiLogin& login);

    Runtime& runtime_;
    Loop& loop_;
    const int lun_;
    uint32_t sector_size_ = 512;
    bool is_istgt_ = false;
    std::atomic<bool> broken_{false};

    std::mutex mutex_;  // guards the rest, and all calls into libiscsi
    iscsi_context* context_ = nullptr;
    int fd_ = -1;
    std::optional<Wire> wire_;
    size_t held_back_ = 0;  // commands that wait for others to join them
    bool is_transmission_due_ = false;
    Duration tick_{};
    bool watching_writes_ = false;
    bool logged_in_ = false;
    bool failing_ = false;
    std::string why_broken_;
    std::vector<Call*> calls_;
    Call* connecting_ = nullptr;
    const Lease* lease_ = nullptr;
    unsigned leased_calls_ = 0;
    Instant send_by_ = forever;  // the earliest among commands that may be unsent
    uint64_t heard_ = 0;         // counts arrivals
    uint64_t pinged_at_ = 0;     // the value of heard_ at the last ping
};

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
    // The socket will not report what the wire has read ahead.
    do {
        service(POLLIN);
    } while (context_ != nullptr && wire_->unread() > 0);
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
    transmit_soon();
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

Result<> IscsiSession::configure(const IscsiLogin& login) {
    context_ = iscsi_create_context(login.initiator.c_str());
    if (context_ == nullptr) return fail(Code::invalid, "libiscsi refused the initiator name");
    iscsi_set_noautoreconnect(context_, 1);
    iscsi_set_targetname(context_, login.target.c_str());
    iscsi_set_session_type(context_, ISCSI_SESSION_NORMAL);
    iscsi_set_header_digest(context_, ISCSI_HEADER_DIGEST_NONE_CRC32C);
    // Sessions that shared an ISID would be one nexus, and would log each other out.
    const uint64_t random = runtime_.random();
    iscsi_set_isid_random(context_, random & 0xffffff, random >> 24 & 0xffff);
    if (!login.user.empty()) {
        iscsi_set_initiator_username_pwd(context_, login.user.c_str(), login.password.c_str());
    }
    return {};
}

Failure login_failure(const std::string& why, const IscsiLogin& login) {
    const auto says = [&](const char* words) { return why.find(words) != std::string::npos; };
    if (says("Authentication failure")) {
        if (login.user.empty()) {
            return fail(Code::denied,
                        "authentication failed: the target wants a CHAP user and password");
        }
        return fail(Code::denied, "authentication failed: wrong CHAP password or user '{}'",
                    printable(login.user));
    }
    if (says("Authorization failure")) {
        return fail(Code::denied, "the target does not admit the initiator {}", login.initiator);
    }
    if (says("Target not found")) {
        return fail(Code::not_found, "the portal has no target {} for the initiator {}",
                    login.target, login.initiator);
    }
    return fail(Code::unreachable, "cannot log in: {}", why);
}

Result<std::string> IscsiSession::log_in(const std::string& address, const IscsiLogin& login,
                                         Patience& patience) {
    std::unique_lock lock(mutex_);
    TRY(configure(login));
    Call connected(*this);
    connecting_ = &connected;
    if (iscsi_connect_async(context_, address.c_str(), on_socket, this) != 0) {
        close(iscsi_get_error(context_));
    } else {
        fd_ = iscsi_get_fd(context_);
        wire_.emplace(runtime_, fd_);
        watching_writes_ = true;
        loop_.watch(fd_, shared_from_this(), true);
        await(connected, lock, patience);
    }
    connecting_ = nullptr;
    if (context_ == nullptr) {
        return fail(Code::unreachable, "cannot connect to the portal {}: {}", address, why_broken_);
    }

    Call admitted(*this);
    if (iscsi_login_async(context_, on_answer, &admitted) != 0) {
        close(iscsi_get_error(context_));
    } else {
        await(admitted, lock, patience);
    }
    if (context_ == nullptr) return login_failure(why_broken_, login);
    if (admitted.status == SCSI_STATUS_REDIRECT) {
        std::string next = iscsi_get_target_address(context_);
        close("redirected");
        if (next.empty()) return fail(Code::unreachable, "the target redirects us to nowhere");
        return next;
    }
    logged_in_ = true;
    return "";
}

class IscsiPath final : public Path {
public:
    IscsiPath(Runtime& runtime, Portal portal, IscsiLogin login)
        : runtime_(runtime), portal_(std::move(portal)), login_(std::move(login)) {}

    [[nodiscard]] std::string name() const override { return portal_.text(); }

    Result<std::shared_ptr<Session>> connect(Patience& patience) override {
        constexpr int most_redirects = 4;
        std::string address = TRY(resolve());
        IscsiLogin login = login_;
        if (names_each_session_) login.initiator += fmt::format(":{:016x}", runtime_.random());
        for (int hop = 0; hop <= most_redirects; hop++) {
            auto session = std::make_shared<IscsiSession>(runtime_, login_.lun);
            address = TRY(session->log_in(address, login, patience));
            if (address.empty()) return session;
        }
        return fail(Code::unreachable, "the target keeps redirecting us");
    }

    void name_each_session() override { names_each_session_ = true; }

private:
    // Once, and off the loop: a name server that is down must not stop a heartbeat.
    Result<std::string> resolve() {
        std::unique_lock lock(mutex_);
        if (!address_.empty()) return address_;
        lock.unlock();
        int problem = 0;
        std::array<char, NI_MAXHOST> number{};
        runtime_.offload([&] {
            const addrinfo hints{.ai_socktype = SOCK_STREAM};
            addrinfo* found = nullptr;
            problem = getaddrinfo(portal_.host.c_str(), nullptr, &hints, &found);
            if (problem != 0) return;
            // Portals listen on IPv4 more often than on IPv6.
            const addrinfo* best = found;
            while (best->ai_family != AF_INET && best->ai_next != nullptr) best = best->ai_next;
            problem = getnameinfo(best->ai_addr, best->ai_addrlen, number.data(), number.size(),
                                  nullptr, 0, NI_NUMERICHOST);
            freeaddrinfo(found);
        });
        if (problem != 0) {
            return fail(Code::unreachable, "cannot resolve {}: {}", portal_.host,
                        gai_strerror(problem));
        }
        lock.lock();
        return address_ = Portal{number.data(), portal_.port}.text();
    }

    Runtime& runtime_;
    const Portal portal_;
    const IscsiLogin login_;
    std::mutex mutex_;
    std::string address_;
    std::atomic<bool> names_each_session_{false};
};

}  // namespace

std::string Portal::text() const {
    if (host.find(':') != std::string::npos) return fmt::format("[{}]:{}", host, port);
    return fmt::format("{}:{}", host, port);
}

std::unique_ptr<Path> make_iscsi_path(Runtime& runtime, Portal portal, IscsiLogin login) {
    return std::make_unique<IscsiPath>(runtime, std::move(portal), std::move(login));
}

}  // namespace vmfs
