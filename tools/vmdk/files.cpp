// SPDX-License-Identifier: GPL-2.0-or-later
#include "files.h"

#include <fcntl.h>

#include "base/local_file.h"
#include "output.h"

namespace vmfs::tool::chains {
namespace {

// QEMU holds shared locks on some of these bytes of each image that it has open.
Result<> lock_against_qemu(const LocalFile& file, const std::string& path) {
    struct flock range {};
    range.l_type = F_WRLCK;
    range.l_whence = SEEK_SET;
    range.l_start = 100;
    range.l_len = 200;
    if (fcntl(file.fd(), F_OFD_SETLK, &range) == 0) return {};
    if (errno != EAGAIN && errno != EACCES) return fail_errno(errno, "cannot lock " + path);
    return fail(Code::locked, "{} is in use by another program", path);
}

}  // namespace

vmdk::OpenFile vmdk_opener(Places& places) {
    return [&places](const std::string& path,
                     vmdk::OpenMode mode) -> Result<std::shared_ptr<ByteStore>> {
        const Place place = TRY(places.locate(path));
        if (mode == vmdk::OpenMode::read) return place.open_for_reading();
        auto store = TRY(place.open_for_writing());
        if (const auto* local = dynamic_cast<LocalFile*>(store.get()))
            TRY(lock_against_qemu(*local, path));
        return store;
    };
}

vmdk::Environment vmdk_environment(Runtime& runtime) {
    return {runtime, print_notice};
}

}  // namespace vmfs::tool::chains
