// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/machine.h"

#include <sys/utsname.h>
#include <unistd.h>

#include <fstream>

namespace vmfs {

std::string host_name() {
    utsname system{};
    uname(&system);
    return system.nodename;
}

uint32_t process_id() {
    return getpid();
}

Ownership own_ownership(uint32_t mode) {
    // umask() can only tell the mask by changing it, under the feet of other threads.
    uint32_t mask = 022;
    std::ifstream status("/proc/self/status");
    for (std::string word; status >> word;) {
        if (word == "Umask:") status >> std::oct >> mask;
    }
    return {geteuid(), getegid(), mode & ~mask};
}

}  // namespace vmfs
