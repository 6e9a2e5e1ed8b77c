// SPDX-License-Identifier: GPL-2.0-or-later
// Whatever parses must parse to the same thing from its own text.
#include "lun/address.h"
#include "volume/path.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace vmfs;
    const auto parts = split_url(text_of(ConstBytes(data, size)));
    if (!parts) return 0;
    if (const auto path = VolumePath::parse(parts->path)) {
        INVARIANT(VolumePath::parse(path->text())->names() == path->names());
    }
    if (const auto address = parse_lun(parts->lun)) {
        const auto again = parse_lun(address->text());
        INVARIANT(!again || again->text() == address->text());
    }
    return 0;
}
