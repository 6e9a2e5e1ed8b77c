// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/signatures.h"

#include <blkid/blkid.h>
#include <sys/mman.h>

#include <cerrno>

#include "base/local_file.h"
#include "base/text.h"
#include "base/units.h"

namespace vmfs {
namespace {

// Signatures lie this close to one end of a device.
constexpr uint64_t edge_size = 4 * MiB + 64 * KiB;

std::array<uint64_t, 2> edges_of(const Lun& lun) {
    return {0, lun.info().size - edge_size};
}

std::string probe_with_blkid(int fd, uint32_t sector_size) {
    const std::unique_ptr<blkid_struct_probe, void (*)(blkid_probe)> probe(blkid_new_probe(),
                                                                           blkid_free_probe);
    if (!probe || blkid_probe_set_device(probe.get(), fd, 0, 0) != 0)
        return "data that cannot be examined";
    blkid_probe_set_sectorsize(probe.get(), sector_size);
    blkid_probe_enable_partitions(probe.get(), 1);
    blkid_probe_set_superblocks_flags(
        probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE | BLKID_SUBLKS_BADCSUM);
    blkid_do_fullprobe(probe.get());
    const char* value = nullptr;
    if (blkid_probe_lookup_value(probe.get(), "TYPE", &value, nullptr) == 0) {
        const std::string type = printable(value);
        const bool file_system =
            blkid_probe_lookup_value(probe.get(), "USAGE", &value, nullptr) == 0 &&
            std::string_view(value) == "filesystem";
        return fmt::format("{} ({})", file_system ? "a file system" : "other data", type);
    }
    if (blkid_probe_lookup_value(probe.get(), "PTTYPE", &value, nullptr) == 0) {
        return fmt::format("a partition table ({})", printable(value));
    }
    return "";
}

}  // namespace

Result<std::string> find_foreign_signature(Lun& lun) {
    // libblkid wants a descriptor, so it gets a sparse stand-in with the LUN's two ends.
    LocalFile copy(lun.runtime(), "a copy of the LUN's ends", memfd_create("lun", MFD_CLOEXEC));
    if (copy.fd() < 0) return fail_errno(errno, "cannot examine the LUN");
    TRY(copy.resize(lun.info().size));
    const Buffer edge(edge_size);
    for (const uint64_t offset : edges_of(lun)) {
        TRY(lun.read(offset, edge, lun.bounded()));
        const std::string_view text = text_of(edge.bytes());
        if (offset == 0 && text.starts_with("QFI\xfb")) return "a disk image (qcow2)";
        if (offset == 0 && (text.starts_with("KDMV") || text.starts_with("COWD")))
            return "a disk image (VMDK)";
        if (!is_zero(edge.bytes())) TRY(copy.write(offset, edge, Durability::cached));
    }
    return probe_with_blkid(copy.fd(), lun.info().sector_size);
}

Result<> wipe_signatures(Lun& lun) {
    const Buffer edge(edge_size);
    const Buffer zeros(edge_size);
    for (const uint64_t offset : edges_of(lun)) {
        TRY(lun.read(offset, edge, lun.bounded()));
        const SectorWrite wipe{offset, zeros.bytes()};
        if (!is_zero(edge.bytes())) TRY(lun.write_durably({&wipe, 1}, lun.bounded()));
    }
    return {};
}

}  // namespace vmfs
