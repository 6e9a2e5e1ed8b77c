// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/host/config.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    (void)vmfs::flash::Config::parse(vmfs::text_of({data, size}), "/etc");
    return 0;
}
