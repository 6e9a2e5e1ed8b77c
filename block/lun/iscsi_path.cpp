// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/iscsi_path.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <netdb.h>

#include "base/text.h"
#include "base/units.h"
#include "lun/iscsi_session.h"

namespace vmfs {
namespace {

// A portal that does not even take the connection is not worth a slow login's wait.
constexpr Duration longest_connect = 3500ms;

// RFC 7143, 11.13.5.
namespace login_status {
constexpr uint16_t redirection_class = 0x01;
constexpr uint16_t authentication_failure = 0x0201;
constexpr uint16_t authorization_failure = 0x0202;
constexpr uint16_t not_found = 0x0203;
constexpr uint16_t too_many_connections = 0x0206;
constexpr uint16_t out_of_resources = 0x0302;
}  // namespace login_status

Failure refusal_of(uint16_t status, const std::string& why, const IscsiLogin& login) {
    switch (status) {
        case login_status::authentication_failure:
            if (login.chap.user.empty()) {
                return fail(Code::denied,
                            "login refused: authentication failed: the target wants a CHAP user "
                            "and password");
            }
            return fail(Code::denied,
                        "login refused: authentication failed: wrong CHAP password or user '{}'{}",
                        printable(login.chap.user),
                        login.target_chap.user.empty() ? "" : ", or the target has no mutual CHAP");
        case login_status::authorization_failure:
            return fail(Code::denied, "login refused: the target does not admit the initiator {}",
                        login.initiator);
        case login_status::not_found:
            return fail(Code::not_found, "the portal has no target {} for the initiator {}",
                        login.target, login.initiator);
        case login_status::too_many_connections:
        case login_status::out_of_resources:
            return fail(Code::unreachable, "login refused: the target has no room for a session");
        default:
            return fail(Code::unreachable, "cannot log in: {}", why);
    }
}

Failure impostor(const IscsiLogin& login) {
    return fail(Code::denied,
                "login refused: authentication failed: the target did not prove itself as '{}' by "
                "mutual CHAP",
                printable(login.target_chap.user));
}

// tgt ends an older session with our ISID only in a login's security stage, which libiscsi skips
// unless it has a CHAP user. So it gets one, and this takes CHAP out of what its first PDU offers.
void withdraw_chap(std::vector<uint8_t>& pdu) {
    constexpr std::string_view key = "AuthMethod=";
    constexpr std::string_view chap = "CHAP,";
    const size_t found = text_of(pdu).find(fmt::format("{}{}", key, chap), PduReader::header_size);
    if (found == std::string_view::npos) return;
    const auto start = pdu.begin() + static_cast<ptrdiff_t>(found + key.size());
    pdu.erase(start, start + chap.size());
    const uint32_t length = load_be<uint32_t>(pdu, 4) - chap.size();
    store_be<uint32_t>(pdu, 4, length);
    pdu.resize(PduReader::header_size + round_up(length, 4));
}

iscsi_header_digest offer_of(HeaderDigest digest) {
    constexpr std::array offers{ISCSI_HEADER_DIGEST_NONE_CRC32C, ISCSI_HEADER_DIGEST_CRC32C_NONE,
                                ISCSI_HEADER_DIGEST_NONE, ISCSI_HEADER_DIGEST_CRC32C};
    return offers.at(static_cast<size_t>(digest));
}

class IscsiPath final : public Path {
public:
    IscsiPath(Runtime& runtime, Portal portal, IscsiLogin login)
        : runtime_(runtime), portal_(std::move(portal)), login_(std::move(login)) {
        if (portal_.target.empty()) return;
        login_.target = portal_.target;
        login_.lun = portal_.lun;
    }

    [[nodiscard]] std::string name() const override { return portal_.text(); }

    // Each login begins at the portal, so a redirection lasts for one session.
    Result<std::shared_ptr<Session>> connect(Initiator initiator, Patience& patience) override {
        constexpr int most_redirects = 4;
        std::string address = TRY(resolve());
        IscsiLogin login = login_;
        if (initiator.has_own_name) login.initiator += fmt::format(":{:016x}", initiator.id);
        for (int hop = 0; hop <= most_redirects; hop++) {
            auto session = std::make_shared<IscsiSession>(runtime_, login_.lun);
            address = TRY(session->log_in(address, login, initiator.id, patience));
            if (address.empty()) return session;
        }
        return fail(Code::unreachable, "the target keeps redirecting us");
    }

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
        return address_ = Portal{number.data(), portal_.port}.address();
    }

    Runtime& runtime_;
    const Portal portal_;
    IscsiLogin login_;
    std::mutex mutex_;
    std::string address_;
};

}  // namespace

Result<> IscsiSession::configure(const IscsiLogin& login, uint64_t initiator_id) {
    context_ = iscsi_create_context(login.initiator.c_str());
    if (context_ == nullptr) return fail(Code::invalid, "libiscsi refused the initiator name");
    iscsi_set_noautoreconnect(context_, 1);
    iscsi_set_targetname(context_, login.target.c_str());
    iscsi_set_session_type(context_, ISCSI_SESSION_NORMAL);
    iscsi_set_header_digest(context_, offer_of(login.header_digest));
    iscsi_set_isid_random(context_, initiator_id & 0xffffff, initiator_id >> 24 & 0xffff);
    const ChapLogin ours = login.chap.user.empty() ? ChapLogin{"unused", "unused"} : login.chap;
    iscsi_set_initiator_username_pwd(context_, ours.user.c_str(), ours.password.c_str());
    if (const auto& [user, password] = login.target_chap; !user.empty())
        iscsi_set_target_username_pwd(context_, user.c_str(), password.c_str());
    return {};
}

Result<> IscsiSession::dial(const std::string& address, std::unique_lock<std::mutex>& lock,
                            Patience& patience) {
    Call connected(*this);
    connecting_ = &connected;
    if (iscsi_connect_async(context_, address.c_str(), on_socket, this) != 0) {
        close(iscsi_get_error(context_));
    } else {
        fd_ = iscsi_get_fd(context_);
        wire_.emplace(runtime_, fd_, &reader_);
        watch_.start(fd_, weak_from_this(), weak_from_this());
        PatienceShare connecting(patience, longest_connect);
        await(connected, lock, connecting);
    }
    connecting_ = nullptr;
    if (context_ != nullptr) return {};
    return fail(Code::unreachable, "cannot connect to the portal {}: {}", address, why_broken_);
}

// What libiscsi lets pass in a login that the target has accepted.
Result<> IscsiSession::check_login(const IscsiLogin& login) const {
    const LoginAnswer& answer = reader_.login();
    if (!wire_->has_sent() || !answer.has_come || !Wire::is_installed()) {
        return fail(Code::unsupported,
                    "libiscsi reaches its socket without passing the lease check, so a host that "
                    "has lost its locks could go on writing; use a libiscsi that calls send, "
                    "writev, recv and readv through the dynamic linker");
    }
    if (!login.target_chap.user.empty() && answer.value_of("CHAP_R").empty())
        return impostor(login);
    if (login.header_digest == HeaderDigest::crc32c && answer.value_of("HeaderDigest") != "CRC32C")
        return fail(Code::unsupported, "the target does not offer the header digest crc32c");
    return {};
}

Result<std::string> IscsiSession::log_in(const std::string& address, const IscsiLogin& login,
                                         uint64_t initiator_id, Patience& patience) {
    std::unique_lock lock(mutex_);
    TRY(configure(login, initiator_id));
    TRY(dial(address, lock, patience));
    if (login.chap.user.empty()) wire_->edit_next_write(withdraw_chap);

    Call admitted(*this);
    if (iscsi_login_async(context_, on_answer, &admitted) != 0) {
        close(iscsi_get_error(context_));
    } else {
        await(admitted, lock, patience);
    }
    const LoginAnswer& answer = reader_.login();
    if (answer.status >> 8 == login_status::redirection_class) {
        close("redirected");
        std::string next = answer.value_of("TargetAddress");
        if (next.empty()) return fail(Code::unreachable, "the target redirects us to nowhere");
        return next;
    }
    if (context_ == nullptr) {
        if (answer.status != 0) return refusal_of(answer.status, why_broken_, login);
        // istgt turns down a login without CHAP in its keys, and leaves the status at success.
        const std::string method = answer.value_of("AuthMethod");
        if (login.chap.user.empty() && !method.empty() && method != "None")
            return refusal_of(login_status::authentication_failure, why_broken_, login);
        if (patience.is_spent()) return fail(Code::timed_out, "cannot log in: {}", why_broken_);
        if (admitted.status == SCSI_STATUS_ERROR && !login.target_chap.user.empty() &&
            !answer.value_of("CHAP_C").empty())
            return impostor(login);
        return refusal_of(0, why_broken_, login);
    }
    if (auto checked = check_login(login); !checked) {
        close(checked.error().message);
        return Failure(checked.error());
    }
    const std::string group = answer.value_of("TargetPortalGroupTag");
    target_port_ = fmt::format("{},{}", login.target, group.empty() ? address : group);
    logged_in_ = true;
    return "";
}

std::string Portal::address() const {
    if (host.find(':') != std::string::npos) return fmt::format("[{}]:{}", host, port);
    return fmt::format("{}:{}", host, port);
}

std::string Portal::text() const {
    return target.empty() ? address() : fmt::format("{}/{}/{}", address(), target, lun);
}

std::unique_ptr<Path> make_iscsi_path(Runtime& runtime, Portal portal, IscsiLogin login) {
    return std::make_unique<IscsiPath>(runtime, std::move(portal), std::move(login));
}

}  // namespace vmfs
