// SPDX-License-Identifier: GPL-2.0-or-later
#include "destination.h"

#include <sys/file.h>

#include "base/local_file.h"
#include "base/text.h"
#include "vmdk/paths.h"

namespace vmfs::tool {
namespace {

// Links stay, because /dev/disk/by-id/... outlasts a reboot, and what it leads to does not.
std::string absolute_path(const std::string& path) {
    return path.starts_with('/') ? path : vmdk::path_from(vmdk::canonical(".") + "/", "./" + path);
}

// A volume's file would close in the background, and could not be renamed until then.
// Every writer has flushed before, so closing has nothing left to lose.
Destination::File closing_at_once(const Destination::File& file) {
    return {file.get(), [file](ByteStore* store) {
                if (auto* on_volume = dynamic_cast<vmfs::File*>(store)) (void)on_volume->close();
            }};
}

}  // namespace

Result<LunAddress> anchored(LunAddress address) {
    if (!address.file.empty()) address.file = absolute_path(address.file);
    for (std::string& member : address.span) member = TRY(anchored(TRY(parse_lun(member)))).text();
    return address;
}

Result<Destination> Destination::at(Runtime& runtime, const Place& folder) {
    if (!folder.datastore()) return Destination(Place(runtime, absolute_path(folder.path())));
    TRY(folder.datastore()->writable(folder.path()));
    LunAddress address = TRY(parse_lun(folder.lun()));
    // The command's flags for these were meant for the source.
    address.span.clear();
    address.read_held = false;
    return Destination(
        Place(runtime, folder.datastore(), TRY(anchored(address)).text(), folder.path()));
}

std::string Destination::name_of(const std::string& target) const {
    return folder_.child(target).text();
}

Result<bool> Destination::exists(const std::string& target) const {
    const auto status = folder_.child(target).stat();
    if (failed_with(status, Code::not_found)) return false;
    TRY(status);
    return true;
}

Result<Destination::File> Destination::open_to_read(const std::string& target) const {
    return closing_at_once(TRY(folder_.child(target).open_for_reading()));
}

Result<Destination::File> Destination::open_to_write(const std::string& target) const {
    File file = TRY(folder_.child(target).open_for_writing());
    // A volume has locked it already. A local file system may have no locks to give.
    const auto* local = dynamic_cast<LocalFile*>(file.get());
    if (local != nullptr && flock(local->fd(), LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK) {
        return fail(Code::locked, "another import is using {}", printable(name_of(target)));
    }
    return closing_at_once(file);
}

Result<Destination::File> Destination::create(const std::string& target, IfExists if_exists) const {
    const Place place = folder_.child(target);
    TRY(place.parent().make_directory(true));
    NewFile file = TRY(place.create({.if_exists = if_exists}));
    TRY(file.publish());
    return closing_at_once(file.store);
}

Result<> Destination::rename(const std::string& from, const std::string& to) const {
    return folder_.child(from).rename(folder_.child(to), IfExists::fail);
}

}  // namespace vmfs::tool
