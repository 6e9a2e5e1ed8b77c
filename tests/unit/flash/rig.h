// SPDX-License-Identifier: GPL-2.0-or-later
// A simulated site for one test.
#pragma once

#include "sim/flash/site.h"
#include "unit/test.h"

namespace vmfs::flash::sim {

inline void with_site(size_t hosts, uint64_t disk_size, const std::function<void(Site&)>& test) {
    Simulator simulator(1);
    Process& director = simulator.add_process();
    Site site(simulator, director, hosts, disk_size / sector_size);
    director.spawn([&] {
        test(site);
        site.shut_down();
        for (Vm& vm : site.vms) {
            if (!vm.closed) (void)vm.close();
        }
    });
    CHECK(simulator.run());
}

inline Vm& start_vm(Site& site, const Settings& settings, size_t host = 0) {
    Vm& vm = site.add_vm(site.hosts[host], settings);
    MUST(vm.open());
    return vm;
}

inline void write_block(Vm& vm, uint64_t block, uint32_t value,
                        Durability durability = Durability::cached) {
    Blob bytes(block_size);
    fill_sectors(block * block_size, bytes, value);
    MUST(vm.cache->write(block * block_size, Bytes(bytes), durability));
}

inline uint32_t read_block(Vm& vm, uint64_t block) {
    Blob bytes(block_size);
    MUST(vm.cache->read(block * block_size, Bytes(bytes)));
    return read_sectors(block * block_size, Bytes(bytes)).front();
}

}  // namespace vmfs::flash::sim
