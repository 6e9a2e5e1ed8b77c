// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/flash/site.h"

namespace vmfs::flash::sim {

class Site::Daemon final : public Disks {
public:
    Daemon(Site& site, Program& its_program)
        : program(its_program),
          folder(program),
          server(program.runtime, {.host = program.host.name, .tick = 50ms}, folder, *this),
          site_(site) {}

    Result<std::optional<Vault>> read_vault(const Recipe& /*recipe*/) override {
        return SimHome(program, site_.lun).read_vault();
    }

    Result<> replay(const Vault& /*vault*/) override {
        site_.lun.look(site_.simulator);
        if (site_.lun.holder != nullptr && site_.lun.heartbeat == site_.simulator.elapsed())
            return fail(Code::locked, "it is locked");
        Settings settings = site_.settings_for(program.host);
        settings.policy = Policy::uncached;
        if (program.dead) return fail(Code::io, "the program is dead");
        Vm& vm = site_.add_vm(program.host, settings);
        auto opened = vm.open();
        (void)vm.close();
        return opened;
    }

    Program& program;
    SimFolder folder;
    PeerServer server;

private:
    Site& site_;
};

Vm::Vm(Site& site, SimLun& lun, Program& its_program, const Settings& settings)
    : program(its_program),
      home(program, lun),
      network(program, site.hosts),
      folder(program.runtime, *loop, std::make_shared<SimFolder>(program), settings.flash_timeout) {
    cache.emplace(program.runtime, *loop, settings, home, folder, network);
}

Result<> Vm::run(const std::function<Result<>()>& job) {
    Result<> outcome;
    Event done(program.runtime);
    program.runtime.spawn([&] {
        outcome = job();
        done.set();
    });
    done.wait();
    return outcome;
}

Result<> Vm::open(Activation how) {
    return run([&]() -> Result<> {
        TRY(home.lock());
        return cache->activate(how);
    });
}

Result<> Vm::close() {
    INVARIANT(!std::exchange(closed, true));
    return run([&] {
        auto outcome = cache->close();
        cache.reset();
        home.unlock();
        program.kill(true);
        return outcome;
    });
}

Site::Site(Simulator& its_simulator, Runtime& its_director, size_t host_count, size_t sectors)
    : simulator(its_simulator), director(its_director), lun(sectors) {
    for (size_t index = 0; index < host_count; index++)
        start_daemon(hosts.emplace_back(Host{fmt::format("h{}", index)}));
}

Settings Site::settings_for(const Host& host) const {
    Settings settings{.host = {.name = host.name, .address = host.name},
                      .policy = Policy::write_back,
                      .size = slots_start + 16 * (32 * KiB),
                      .max_dirty_writes = 1000,
                      .io_timeout = 1s,
                      .peer_timeout = 100ms,
                      .flash_timeout = 200ms,
                      .tick = 10ms,
                      .segment_slots = 8};
    for (const Host& other : hosts) settings.host.candidates.push_back({other.name});
    return settings;
}

Vm& Site::add_vm(Host& host, Settings settings, SimLun* other) {
    if (const auto completed = settings.complete(); !completed)
        violation(completed.error().message);
    return vms.emplace_back(*this, other != nullptr ? *other : lun,
                            programs.emplace_back(Program{simulator, host}), settings);
}

void Site::start_daemon(Host& host) {
    if (host.daemon != nullptr && !host.daemon->dead) return;
    host.daemon = &programs.emplace_back(Program{simulator, host});
    host.server = &daemons_.emplace_back(std::make_shared<Daemon>(*this, *host.daemon))->server;
    host.daemon->runtime.spawn([server = host.server] { server->watch(); });
}

void Site::kill(Program& program) {
    lun.look(simulator);
    program.kill(true);
    if (&program == program.host.daemon) program.host.server->stop();
}

void Site::crash(Host& host) {
    lun.look(simulator);
    for (Program& program : programs) {
        if (&program.host == &host) program.kill(false);
    }
    host.server->stop();
    host.cut_power(simulator.random());
}

void Site::shut_down() {
    for (Host& host : hosts) crash(host);
}

}  // namespace vmfs::flash::sim
