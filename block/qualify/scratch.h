// SPDX-License-Identifier: GPL-2.0-or-later
// The part of a blank LUN that the checks write, and sessions of their own to it.
#pragma once

#include "base/units.h"
#include "lun/opening.h"

namespace vmfs::qualify {

// One session, without retries or failover, so that a check sees what the array does.
class Probe {
public:
    Probe(Runtime& runtime, std::shared_ptr<Session> session, size_t portal)
        : runtime_(runtime), session_(std::move(session)), portal_(portal) {}
    Probe(const Probe&) = delete;
    Probe& operator=(const Probe&) = delete;
    ~Probe();

    // Repeats it only while the array says that it has not begun it.
    Reply send(const LunCommand& command, Duration limit = 20s);
    // Anything but a good reply is a failure, with Code::unsupported if the array lacks the
    // command.
    Result<> require(std::string_view what, const LunCommand& command);
    Result<LunInfo> describe();

    [[nodiscard]] Session& session() const { return *session_; }
    // "portal 2": a report names no address.
    [[nodiscard]] std::string name() const { return fmt::format("portal {}", portal_ + 1); }

private:
    Runtime& runtime_;
    const std::shared_ptr<Session> session_;
    const size_t portal_;
};

class Scratch {
public:
    static constexpr uint64_t start = 8 * MiB;
    static constexpr uint64_t size = 8 * MiB;

    // `lun` is open through one of the paths.
    Scratch(Lun& own_lun, std::vector<std::unique_ptr<Path>> paths)
        : lun(own_lun), runtime(own_lun.runtime()), paths_(std::move(paths)) {}

    // Refuses a LUN that holds data, or that another host is using.
    Result<> claim();
    Result<> wipe();

    [[nodiscard]] size_t portals() const { return paths_.size(); }
    // With no ID, it draws one.
    Result<std::unique_ptr<Probe>> log_in(size_t portal, std::optional<uint64_t> id = {});
    // The same, and ready for I/O.
    Result<std::unique_ptr<Probe>> open(size_t portal, std::optional<uint64_t> id = {});
    Buffer noise(size_t length);

    Lun& lun;
    Runtime& runtime;
    std::vector<size_t> serving;  // the portals that are known to serve this LUN now

private:
    const std::vector<std::unique_ptr<Path>> paths_;
};

}  // namespace vmfs::qualify
