// SPDX-License-Identifier: GPL-2.0-or-later
// Facts about this process and its machine.
#pragma once

#include <cstdint>
#include <string>

namespace vmfs {

std::string host_name();
uint32_t process_id();

struct Ownership {
    uint32_t uid = 0;
    uint32_t gid = 0;
    uint32_t mode = 0644;
};

// What a local file that this process created with `mode` would get.
Ownership own_ownership(uint32_t mode);

}  // namespace vmfs
