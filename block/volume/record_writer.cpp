// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/record_writer.h"

#include "cluster/disk_lock.h"

namespace vmfs {

Result<> RecordWriter::add(const Record& record, VolumeOffset address) {
    batch_.push_back(disk_.sealed(record, address));
    return batch_.size() * disk_.stride() >= 8 * MiB ? finish() : Result<>();
}

Result<> RecordWriter::add_clusters(const SystemFile& file, VolumeOffset root,
                                    const Progress& progress) {
    const Record free_lock = encode(DiskLock{});
    for (uint64_t index = 0; index < file.cluster_count(); index++) {
        Cluster cluster{file.resources_in(index), file.resources_in(index)};
        if (index == 0 && file.address_of(0) == root) {
            cluster.mark(0, true);
            cluster.initialized = 1;
        }
        TRY(add(free_lock, file.cluster_lock(index)));
        TRY(add(encode(cluster), file.cluster_record(index)));
        if (file.kind == Resource::file_block && progress) progress(index, file.cluster_count());
    }
    return {};
}

}  // namespace vmfs
