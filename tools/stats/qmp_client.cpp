// SPDX-License-Identifier: GPL-2.0-or-later
#include "qmp_client.h"

#include <netdb.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "base/units.h"

namespace vmfs::tool {
namespace {

constexpr size_t longest_message = 256 * MiB;
constexpr int deepest_message = 256;

Failure silent_monitor(Duration patience) {
    return fail(
        Code::timed_out,
        "no answer in {}: QEMU is stuck, or another client holds this monitor, which serves "
        "one at a time",
        human_duration(patience));
}

}  // namespace

bool QmpClient::is_address(const std::string& text) {
    struct stat status {};
    if (stat(text.c_str(), &status) == 0) return S_ISSOCK(status.st_mode);
    return text.starts_with("unix:") || text.starts_with("tcp:");
}

QmpClient::~QmpClient() {
    if (fd_ >= 0) close(fd_);
}

Result<> QmpClient::dial(int family, const void* address, size_t size) {
    if (fd_ >= 0) close(fd_);
    fd_ = socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    // This bounds connect() too.
    const timeval limit{patience_ / 1s, 0};
    if (fd_ >= 0 && setsockopt(fd_, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit) == 0 &&
        ::connect(fd_, static_cast<const sockaddr*>(address), size) == 0) {
        return {};
    }
    if (errno == EAGAIN || errno == EINPROGRESS) return silent_monitor(patience_);
    if (errno == ECONNREFUSED)
        return fail(Code::unreachable, "nothing listens there; has QEMU ended?");
    return fail_errno(errno, "cannot connect");
}

Result<> QmpClient::dial_unix(const std::string& path) {
    sockaddr_un address{.sun_family = AF_UNIX};
    if (path.empty() || path.size() >= sizeof address.sun_path) {
        return fail(Code::invalid, "a socket's path has 1 to {} bytes; use a relative one",
                    sizeof address.sun_path - 1);
    }
    path.copy(address.sun_path, path.size());
    return dial(AF_UNIX, &address, sizeof address);
}

Result<> QmpClient::dial_tcp(const std::string& host_and_port) {
    const size_t colon = host_and_port.rfind(':');
    const auto port = parse_decimal(host_and_port.substr(colon + 1));
    if (colon == std::string::npos || colon == 0 || !port || *port > UINT16_MAX) {
        return fail(Code::invalid, "write a TCP address as tcp:HOST:PORT");
    }
    std::string host = host_and_port.substr(0, colon);
    if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);

    const addrinfo wanted{.ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    if (const int error =
            getaddrinfo(host.c_str(), std::to_string(*port).c_str(), &wanted, &found)) {
        return fail(Code::unreachable, "cannot look up the host: {}", gai_strerror(error));
    }
    Result<> outcome;
    for (const addrinfo* one = found; one != nullptr; one = one->ai_next) {
        outcome = dial(one->ai_family, one->ai_addr, one->ai_addrlen);
        if (outcome) break;
    }
    freeaddrinfo(found);
    return outcome;
}

Result<std::unique_ptr<QmpClient>> QmpClient::connect(Runtime& runtime, const std::string& address,
                                                      Duration patience) {
    auto client = std::make_unique<QmpClient>(runtime, patience);
    TRY(address.starts_with("tcp:")
            ? client->dial_tcp(address.substr(4))
            : client->dial_unix(address.substr(address.starts_with("unix:") ? 5 : 0)));
    // What was meant for the client before can come ahead of the greeting.
    const Instant until = runtime.now() + patience;
    while (!TRY(client->receive(until)).contains("QMP")) continue;
    TRY(client->execute("qmp_capabilities", Json::object()));
    return client;
}

Result<QmpClient::Json> QmpClient::receive(Instant until) {
    const auto not_qmp = [] {
        return fail(Code::unformatted, "it does not speak QMP; start QEMU with -qmp, not -monitor");
    };
    // A message ends with a line; under pretty=on, with a line that is not indented.
    for (size_t searched = 0;;) {
        if (!pending_.empty() && pending_[0] != '{') return not_qmp();
        const size_t end = pending_.find('\n', searched);
        if (end != std::string::npos) {
            const std::string_view line =
                std::string_view(pending_).substr(searched, end - searched);
            searched = end + 1;
            if (line.starts_with(' ') || line == "{" || line == "{\r") continue;
            const auto shallow = [](int depth, Json::parse_event_t, Json&) {
                return depth < deepest_message;
            };
            Json message = Json::parse(pending_.substr(0, end), shallow, false);
            pending_.erase(0, end + 1);
            if (!message.is_object()) return not_qmp();
            return message;
        }
        if (pending_.size() > longest_message) return not_qmp();

        pollfd watched{fd_, POLLIN, 0};
        const Duration left = until - runtime_.now();
        if (left <= 0s) return silent_monitor(patience_);
        if (poll(&watched, 1, static_cast<int>(left / 1ms) + 1) <= 0) continue;
        std::array<char, 32 * KiB> chunk{};
        const ssize_t got = recv(fd_, chunk.data(), chunk.size(), 0);
        if (got <= 0) return fail(Code::unreachable, "QEMU closed the connection");
        pending_.append(chunk.data(), got);
    }
}

Result<QmpClient::Json> QmpClient::execute(std::string_view command, const Json& arguments) {
    const Json request{{"execute", command}, {"arguments", arguments}};
    const std::string text = request.dump(-1, ' ', false, Json::error_handler_t::replace) + "\n";
    if (send(fd_, text.data(), text.size(), MSG_NOSIGNAL) != static_cast<ssize_t>(text.size())) {
        return fail(Code::unreachable, "QEMU closed the connection");
    }
    const Instant until = runtime_.now() + patience_;
    while (true) {
        Json reply = TRY(receive(until));
        if (reply.contains("return")) return std::move(reply["return"]);
        if (!reply.contains("error")) continue;
        Json& error = reply["error"];
        if (!error.contains("desc") || !error["desc"].is_string()) {
            return fail(Code::corrupt, "{} failed without a reason", command);
        }
        return fail(error["class"] == "CommandNotFound" ? Code::unsupported : Code::invalid, "{}",
                    printable(error["desc"].get<std::string>()));
    }
}

}  // namespace vmfs::tool
