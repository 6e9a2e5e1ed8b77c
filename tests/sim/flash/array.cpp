// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/flash/array.h"

namespace vmfs::flash::sim {

Snapshot take_snapshot(Site& site) {
    return {site.simulator.random().one_in(2) ? site.lun.current : site.lun.durable,
            site.lun.vault};
}

std::string open_copy(Site& site, const Snapshot& snapshot) {
    Random& random = site.simulator.random();
    SimLun& copy = site.copies.emplace_back(snapshot.contents.size());
    copy.current = copy.durable = snapshot.contents;
    copy.vault = snapshot.vault;
    copy.device = "another device";
    const bool is_resignatured = random.one_in(2);
    if (is_resignatured) copy.volume = "another uuid";

    Host& host = site.hosts[random.below(site.hosts.size())];
    Settings settings = site.settings_for(host);
    settings.policy = Policy::uncached;
    Vm& vm = site.add_vm(host, settings, &copy);
    const auto opened = vm.open();
    (void)vm.close();
    if (is_resignatured && copy.current != snapshot.contents)
        violation("a log was replayed onto a copy of its disk");
    if (is_resignatured && !opened && !host.lacks_lun && !(copy.vault && copy.vault->rewound))
        violation("a copy cannot be opened: " + opened.error().message);
    if (opened) site.lun.model.check_no_hole(copy.current);
    return fmt::format("a copy{} is opened on {}: {}", is_resignatured ? " with a new UUID" : "",
                       host.name, opened ? "it runs" : opened.error().message);
}

void roll_back(Site& site, const Snapshot& snapshot) {
    for (Vm& vm : site.vms) site.kill(vm.program);
    site.lun.current = site.lun.durable = snapshot.contents;
    site.lun.vault = snapshot.vault;
}

}  // namespace vmfs::flash::sim
