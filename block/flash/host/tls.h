// SPDX-License-Identifier: GPL-2.0-or-later
// Peer links over TLS 1.3. Both ends prove that they have the shared key, or a certificate from
// the one authority.
#pragma once

#include "flash/host/config.h"
#include "flash/host/socket.h"
#include "flash/world.h"

namespace vmfs::flash {

class TlsNetwork final : public Network {
public:
    TlsNetwork(Runtime& runtime, TlsFiles files) : runtime_(runtime), files_(std::move(files)) {}

    // The files are read for each connection, so they can be renewed at any time.
    [[nodiscard]] Result<> check() const;

    Result<std::shared_ptr<Stream>> connect(const std::string& address, Duration patience) override;
    // It shuts the socket down if it fails.
    Result<std::shared_ptr<Stream>> accept(const std::shared_ptr<Socket>& socket,
                                           Duration patience);

private:
    Runtime& runtime_;
    const TlsFiles files_;
};

}  // namespace vmfs::flash
