// SPDX-License-Identifier: GPL-2.0-or-later
// A connection to a QMP monitor. Every call blocks, for a bounded time.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "base/error.h"
#include "base/runtime.h"

namespace vmfs::tool {

class QmpClient {
public:
    using Json = nlohmann::ordered_json;

    // Whether connect() is the way to open this: it is a socket, or names one.
    static bool is_address(const std::string& text);
    // `address` is a path, "unix:PATH" or "tcp:HOST:PORT".
    static Result<std::unique_ptr<QmpClient>> connect(Runtime& runtime, const std::string& address,
                                                      Duration patience);

    QmpClient(Runtime& runtime, Duration patience) : runtime_(runtime), patience_(patience) {}
    QmpClient(const QmpClient&) = delete;
    QmpClient& operator=(const QmpClient&) = delete;
    ~QmpClient();

    // A command that the monitor lacks fails with Code::unsupported.
    Result<Json> execute(std::string_view command, const Json& arguments);

private:
    Result<> dial(int family, const void* address, size_t size);
    Result<> dial_unix(const std::string& path);
    Result<> dial_tcp(const std::string& host_and_port);
    Result<Json> receive(Instant until);

    Runtime& runtime_;
    const Duration patience_;
    int fd_ = -1;
    std::string pending_;
};

}  // namespace vmfs::tool
