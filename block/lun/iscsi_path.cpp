// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/iscsi_path.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <netdb.h>

#include "base/text.h"
#include "lun/iscsi_session.h"

namespace vmfs {
namespace {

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

std::string Portal::text() const {
    if (host.find(':') != std::string::npos) return fmt::format("[{}]:{}", host, port);
    return fmt::format("{}:{}", host, port);
}

std::unique_ptr<Path> make_iscsi_path(Runtime& runtime, Portal portal, IscsiLogin login) {
    return std::make_unique<IscsiPath>(runtime, std::move(portal), std::move(login));
}

}  // namespace vmfs
