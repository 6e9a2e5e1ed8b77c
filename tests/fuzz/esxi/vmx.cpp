// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/vmx.h"

#include "base/bytes.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    const auto vmx = vmfs::tool::parse_vmx(vmfs::text_of({data, size}));
    if (!vmx) return 0;
    for (const auto& disk : vmx->disks) INVARIANT(!disk.file.empty() && !disk.file.back().empty());
    return 0;
}
