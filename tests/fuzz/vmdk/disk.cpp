// SPDX-License-Identifier: GPL-2.0-or-later
// Any file, as a whole disk or as an extent, must be refused or be safe to read, repair
// and write.
#include "unit/vmdk/memory_folder.h"

using namespace vmfs;
using namespace vmfs::vmdk;

namespace {

void exercise(Link& disk) {
    constexpr uint64_t most_checked = 64 * MiB;
    const Buffer buffer(8 * KiB);
    uint64_t offset = 0;
    for (int count = 0; count < 32 && offset < disk.capacity(); count++) {
        (void)disk.read(offset, buffer);
        const Result<Piece> piece = disk.map(offset, disk.capacity() - offset);
        INVARIANT(!piece || (piece->length > 0 && piece->length <= disk.capacity() - offset));
        offset += piece ? piece->length : buffer.size();
    }
    if (disk.capacity() > most_checked) return;
    (void)disk.check(Repair::yes);
    const std::string written(buffer.size(), 'w');
    if (disk.write(4 * KiB, bytes_of(written), Durability::forced) && disk.settle()) {
        INVARIANT(disk.reload() && disk.read(4 * KiB, buffer) &&
                  text_of(buffer.bytes()) == written);
    }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    const std::string_view file = text_of({data, size});
    sim::simulate([&](sim::Process& process) {
        test::MemoryFolder folder(process);
        folder.put("vmfs:lun#/input", file);
        const bool se_sparse = file.starts_with(se_sparse_magic);
        folder.put("vmfs:lun#/outer",
                   se_sparse ? "RW 2048 SESPARSE input" : "RW 2048 SPARSE input");
        for (const char* path : {"vmfs:lun#/input", "vmfs:lun#/outer"}) {
            const auto chain = Chain::open({process}, folder.opener(), path, {.writable_links = 1});
            if (chain) exercise((*chain)->top());
        }
    });
    return 0;
}
