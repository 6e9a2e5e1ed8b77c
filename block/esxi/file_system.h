// SPDX-License-Identifier: GPL-2.0-or-later
// What stays the same for as long as a volume is open, shared by it and its files.
#pragma once

#include "esxi/descriptor.h"
#include "esxi/pointer_cache.h"
#include "esxi/span.h"

namespace vmfs::esxi {

// Maps 2 TiB of files on VMFS-6, and 4 TiB on VMFS-5.
inline constexpr size_t pointer_cache_size = 16 * MiB;

class FileSystem {
public:
    FileSystem(Runtime& its_runtime, Span its_span, Header header)
        : runtime(its_runtime),
          span(std::move(its_span)),
          layout(header.layout),
          info(std::move(header.info)) {}

    [[nodiscard]] Result<Descriptor> read_descriptor(VolumeOffset place) const {
        return decode_descriptor(layout, place,
                                 TRY(span.read(place, layout.descriptor_size())).bytes());
    }

    Runtime& runtime;
    const Span span;
    const Layout layout;
    const VolumeInfo info;
    PointerCache pointers{pointer_cache_size};
};

}  // namespace vmfs::esxi
