// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/machine.h"

#include <sys/utsname.h>

namespace vmfs {

std::string host_name() {
    utsname system{};
    uname(&system);
    return system.nodename;
}

}  // namespace vmfs
