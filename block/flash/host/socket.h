// SPDX-License-Identifier: GPL-2.0-or-later
// TCP sockets that tasks wait on.
#pragma once

#include "base/bytes.h"
#include "base/sync.h"

namespace vmfs::flash {

struct HostAndPort {
    std::string host;
    std::string port;
};
// "host", "host:port", "[::1]" or "[::1]:port".
Result<HostAndPort> split_address(std::string_view address);

class Socket final : public SocketHandler,
                     public Loop::User,
                     public std::enable_shared_from_this<Socket> {
public:
    static Result<std::shared_ptr<Socket>> connect(Runtime& runtime, const std::string& address,
                                                   Instant until);
    static Result<std::shared_ptr<Socket>> listen(Runtime& runtime, const std::string& address);

    Socket(Runtime& runtime, int fd) : runtime_(runtime), fd_(fd), arrived_(runtime) {}
    ~Socket() override;

    // It does not block.
    [[nodiscard]] int fd() const { return fd_; }
    // Null if `until` came first, or after shut_down().
    std::shared_ptr<Socket> accept(Instant until);
    [[nodiscard]] std::string peer_name() const;

    // For one task at a time. False if `until` came first, or after shut_down().
    bool await_input(Instant until);
    // It must be called, because a loop keeps a socket that it watches.
    void shut_down();

private:
    void on_ready(bool readable, bool writable) override;
    void on_loop_end(Loop& loop) override;
    void stop_watching();

    Runtime& runtime_;
    const int fd_;
    std::mutex mutex_;  // guards the rest
    Condition arrived_;
    Loop* watcher_ = nullptr;
    bool is_awaited_ = false;
    bool has_input_ = false;
    bool is_shut_ = false;
};

}  // namespace vmfs::flash
