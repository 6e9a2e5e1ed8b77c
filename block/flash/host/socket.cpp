// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/host/socket.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>

#include "base/text.h"
#include "flash/wire.h"

namespace vmfs::flash {
namespace {

using Addresses = std::unique_ptr<addrinfo, void (*)(addrinfo*)>;

Result<Addresses> resolve(Runtime& runtime, const std::string& address) {
    const HostAndPort parts = TRY(split_address(address));
    const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    int number = 0;
    runtime.offload(
        [&] { number = getaddrinfo(parts.host.c_str(), parts.port.c_str(), &hints, &found); });
    if (number != 0)
        return fail(Code::unreachable, "cannot resolve {}: {}", parts.host, gai_strerror(number));
    return Addresses(found, freeaddrinfo);
}

void switch_on(int fd, int level, int option) {
    const int on = 1;
    setsockopt(fd, level, option, &on, sizeof on);
}

// Returns 0 or an errno.
int finish_connecting(Runtime& runtime, int fd, const addrinfo& to, Instant until) {
    if (::connect(fd, to.ai_addr, to.ai_addrlen) < 0 && errno != EINPROGRESS) return errno;
    for (pollfd look{fd, POLLOUT}; poll(&look, 1, 0) <= 0; runtime.sleep(1ms)) {
        if (runtime.now() > until) return ETIMEDOUT;
    }
    int number = 0;
    socklen_t size = sizeof number;
    getsockopt(fd, SOL_SOCKET, SO_ERROR, &number, &size);
    return number;
}

}  // namespace

Result<HostAndPort> split_address(std::string_view address) {
    const size_t bracket = address.starts_with('[') ? address.find(']') : 0;
    const size_t colon = address.find(':', bracket);
    std::string_view host = address.substr(0, colon);
    if (bracket != 0) host = host.ends_with(']') ? host.substr(1, host.size() - 2) : "";
    const uint64_t port = colon == std::string::npos
                              ? default_port
                              : parse_decimal(address.substr(colon + 1)).value_or(0);
    if (host.empty() || host.size() > 253 || host.find_first_of(" \t/[]") != std::string::npos ||
        port == 0 || port > UINT16_MAX) {
        return fail(Code::invalid, "'{}' is not an address such as kvm2, kvm2:{} or [::1]:{}",
                    printable(address), default_port, default_port);
    }
    return HostAndPort{std::string(host), std::to_string(port)};
}

Result<std::shared_ptr<Socket>> Socket::connect(Runtime& runtime, const std::string& address,
                                                Instant until) {
    const Addresses found = TRY(resolve(runtime, address));
    int number = 0;
    for (const addrinfo* to = found.get(); to != nullptr; to = to->ai_next) {
        const int fd = socket(to->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
        number = errno;
        if (fd < 0) continue;
        auto made = std::make_shared<Socket>(runtime, fd);
        switch_on(fd, IPPROTO_TCP, TCP_NODELAY);
        number = finish_connecting(runtime, fd, *to, until);
        if (number == 0) return made;
    }
    return fail(Code::unreachable, "{}", fail_errno(number, "cannot connect").value().message);
}

Result<std::shared_ptr<Socket>> Socket::listen(Runtime& runtime, const std::string& address) {
    const Addresses at = TRY(resolve(runtime, address));
    const int fd = socket(at->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0) return fail_errno(errno, "cannot make a socket");
    auto made = std::make_shared<Socket>(runtime, fd);
    switch_on(fd, SOL_SOCKET, SO_REUSEADDR);
    if (bind(fd, at->ai_addr, at->ai_addrlen) < 0 || ::listen(fd, SOMAXCONN) < 0)
        return fail_errno(errno, "cannot listen on " + address);
    return made;
}

Socket::~Socket() {
    close(fd_);
}

std::shared_ptr<Socket> Socket::accept(Instant until) {
    while (await_input(until)) {
        const int fd = accept4(fd_, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            switch_on(fd, IPPROTO_TCP, TCP_NODELAY);
            return std::make_shared<Socket>(runtime_, fd);
        }
        // Out of descriptors, say.
        if (errno != EAGAIN) runtime_.sleep(10ms);
    }
    return nullptr;
}

std::string Socket::peer_name() const {
    sockaddr_storage address{};
    socklen_t size = sizeof address;
    auto* plain = reinterpret_cast<sockaddr*>(&address);
    std::array<char, NI_MAXHOST> host{};
    const bool known =
        getpeername(fd_, plain, &size) == 0 &&
        getnameinfo(plain, size, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST) == 0;
    return known ? host.data() : "a client";
}

// The watch stays between waits, until input comes that nobody is waiting for.
bool Socket::await_input(Instant until) {
    Loop& here = runtime_.current_loop();
    std::unique_lock lock(mutex_);
    if (is_shut_) return false;
    if (watcher_ != &here) {
        stop_watching();
        watcher_ = &here;
        here.add_user(weak_from_this());
        here.watch(fd_, shared_from_this(), false);
    }
    is_awaited_ = true;
    const auto is_over = [&] { return has_input_ || is_shut_; };
    arrived_.wait_for(lock, is_over, until);
    is_awaited_ = false;
    // After a freeze, the timer may be heard before the socket.
    pollfd look{fd_, POLLIN};
    return !is_shut_ && (std::exchange(has_input_, false) || poll(&look, 1, 0) > 0);
}

void Socket::on_loop_end(Loop& loop) {
    const std::lock_guard lock(mutex_);
    if (watcher_ == &loop) stop_watching();
}

void Socket::on_ready(bool /*readable*/, bool /*writable*/) {
    const std::lock_guard lock(mutex_);
    if (!is_awaited_) return stop_watching();
    has_input_ = true;
    arrived_.notify_one();
}

void Socket::stop_watching() {
    if (watcher_ != nullptr) std::exchange(watcher_, nullptr)->unwatch(fd_);
}

void Socket::shut_down() {
    const std::lock_guard lock(mutex_);
    is_shut_ = true;
    shutdown(fd_, SHUT_RDWR);
    stop_watching();
    arrived_.notify_one();
}

}  // namespace vmfs::flash
