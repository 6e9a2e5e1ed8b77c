// SPDX-License-Identifier: GPL-2.0-or-later
// The input is the start of a disk. Its GPT checksums are mended, or none would pass.
#include "esxi/partitions.h"

#include <isa-l/crc.h>

#include "unit/esxi/builder/luns.h"

namespace vmfs::esxi {
namespace {

void mend_checksums(build::SparseStore& disk) {
    const Buffer header(512);
    build::sure(disk.read(512, header));
    const Fields fields(header.bytes());
    const Buffer table(std::min(uint64_t{fields.u32(80)} * fields.u32(84), MiB) + 1);
    build::sure(disk.read(fields.u32(72) * uint64_t{512}, table));
    store_le<uint32_t>(header.bytes(), 88, crc32_gzip_refl(0, table.data(), table.size() - 1));
    store_le<uint32_t>(header.bytes(), 16, 0);
    store_le<uint32_t>(header.bytes(), 16,
                       crc32_gzip_refl(0, header.data(), std::min(fields.u32(12), 512U)));
    disk.put(512, header.bytes());
}

void find_partitions_in(ConstBytes input) {
    const auto disk = std::make_shared<build::SparseStore>(GiB);
    disk->put(0, input);
    if (text_of(input).find("EFI PART") == 512) mend_checksums(*disk);
    const auto partitions = find_partitions({"disk", disk});
    if (!partitions) return;
    for (const Partition& partition : *partitions) {
        if (partition.holds(0, partition.length)) {
            INVARIANT(partition.start <= GiB && partition.start + partition.length <= GiB);
        }
    }
    (void)recognise({"disk", disk});
}

}  // namespace
}  // namespace vmfs::esxi

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    vmfs::esxi::find_partitions_in({data, size});
    return 0;
}
