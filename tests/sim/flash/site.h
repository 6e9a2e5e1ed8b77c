// SPDX-License-Identifier: GPL-2.0-or-later
// Some hosts round one disk, each with the real daemon, and VMs with the real cache.
#pragma once

#include "flash/cache.h"
#include "flash/timed_folder.h"
#include "sim/flash/disk.h"

namespace vmfs::flash::sim {

class Site;

// A QEMU, or the one that a daemon starts for a replay.
struct Vm {
    Vm(Site& site, SimLun& lun, Program& its_program, const Settings& settings);

    // Runs `job` as a task of this program, and waits for it.
    Result<> run(const std::function<Result<>()>& job);
    // Takes the lock, and activates.
    Result<> open(Activation how = {});
    Result<> close();

    Program& program;
    SimHome home;
    SimNetwork network;
    const std::unique_ptr<Loop> loop = program.runtime.start_loop("main");
    TimedFolder folder;
    std::optional<Cache> cache;
    bool closed = false;
};

class Site {
public:
    // `director` is the runtime of the task that drives it. Hosts are named h0, h1 and so on.
    Site(Simulator& its_simulator, Runtime& its_director, size_t host_count, size_t sectors);

    // With short times and small segments. They still need complete().
    [[nodiscard]] Settings settings_for(const Host& host) const;
    // On the site's own LUN, unless it is given another.
    Vm& add_vm(Host& host, Settings settings, SimLun* other = nullptr);
    void start_daemon(Host& host);
    void kill(Program& program);
    // Every program on it dies, and its flash loses its cache.
    void crash(Host& host);
    // Ends every program. The site may be destroyed once the simulator has run out.
    void shut_down();

    Simulator& simulator;
    Runtime& director;
    std::deque<Host> hosts;
    SimLun lun;
    std::deque<SimLun> copies;
    std::deque<Vm> vms;
    std::deque<Program> programs;

private:
    class Daemon;
    std::vector<std::shared_ptr<Daemon>> daemons_;
};

}  // namespace vmfs::flash::sim
