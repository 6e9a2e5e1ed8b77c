// SPDX-License-Identifier: GPL-2.0-or-later
// Simulated hosts: their flash, their programs and the network between them.
#pragma once

#include <map>
#include <set>

#include "flash/peer_server.h"
#include "sim/simulator.h"

namespace vmfs::flash::sim {

using vmfs::sim::Process;
using vmfs::sim::Random;
using vmfs::sim::Simulator;

// Ends the run.
[[noreturn]] void violation(const std::string& what);

struct Program;

// Until a flush, a power cut may undo any block that was written.
struct SimFile {
    using Block = std::shared_ptr<std::array<uint8_t, block_size>>;

    uint64_t size = 0;
    std::map<uint64_t, Block> blocks;
    std::map<uint64_t, Block> undo;  // what the medium still has
    const Program* holder = nullptr;
    bool rotten = false;
};

struct Host {
    std::string name;
    std::map<std::string, std::shared_ptr<SimFile>> files;
    const Program* turn = nullptr;
    uint64_t flash_size = UINT64_MAX;
    Duration flash_latency = 100us;
    Duration flash_hangs_until{};
    bool flash_broken = false;
    bool lacks_lun = false;
    bool lacks_network = false;
    Program* daemon = nullptr;
    PeerServer* server = nullptr;

    void cut_power(Random& random);
};

// Once it is dead, all that it tries fails and has no effect.
struct Program {
    Simulator& simulator;
    Host& host;
    Process& runtime = simulator.add_process();
    bool dead = false;
    Duration frozen_until{};
    std::vector<std::weak_ptr<Stream>> streams = {};

    // Only if its host lives on are its connections closed.
    void kill(bool close_streams);
    void freeze(Duration length);
    // A random part of `most`.
    void pause(Duration most);
};

class SimFolder final : public Folder {
public:
    explicit SimFolder(Program& program) : program_(program) {}

    [[nodiscard]] const std::string& path() const override { return path_; }
    Result<std::vector<Entry>> list() override;
    Result<std::shared_ptr<ByteStore>> open(const std::string& name, Access access) override;
    Result<> remove(const std::string& name) override;
    Result<std::shared_ptr<void>> take_turn() override;
    Result<bool> is_nested_with(const Copy& copy) override;

private:
    Program& program_;
    const std::string path_ = "/flash";
};

// A host's address is its name.
class SimNetwork final : public Network {
public:
    SimNetwork(Program& program, std::deque<Host>& hosts) : program_(program), hosts_(hosts) {}
    Result<std::shared_ptr<Stream>> connect(const std::string& address, Duration patience) override;

private:
    Program& program_;
    std::deque<Host>& hosts_;
};

}  // namespace vmfs::flash::sim
