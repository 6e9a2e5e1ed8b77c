// SPDX-License-Identifier: GPL-2.0-or-later
// VMware's VMFS-5 and VMFS-6, read-only. This header is all that other layers need.
//
// Nothing here calls a device's write methods. ESXi may be using the volume meanwhile,
// so the devices must not cache, and each call starts again from what is on the disk.
// Every method may be called from any task, on any loop, at the same time.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/runtime.h"
#include "base/store.h"
#include "esxi/status.h"

namespace vmfs::esxi {

class FileSystem;

// A whole LUN or image, with or without a partition table.
struct Device {
    std::string name;  // for messages
    std::shared_ptr<ByteStore> store;
};

// Whether the device carries a VMware volume, or a part of one. It may still fail to
// open. Ask only when the device is not of another kind: a guest's data can look alike.
Result<bool> recognise(const Device& device);

// The answer to any request to change a VMware volume.
[[nodiscard]] Failure refuse_write(std::string_view subject);

struct OpenOptions {
    // Opens a file that a host holds for writing. Its newest blocks may read as zeros.
    bool force = false;
};

// ESXi gives a host up after 16 s without a heartbeat.
inline constexpr Duration host_timeout = 17s;

// Paths start at the volume's root, or are a host's paths that own_path() accepts. Links
// in them are followed, at most 40.
class Volume {
public:
    // One device for each LUN of the volume, in any order.
    static Result<std::shared_ptr<Volume>> open(Runtime& runtime,
                                                const std::vector<Device>& devices);
    explicit Volume(std::shared_ptr<FileSystem> file_system);

    [[nodiscard]] const VolumeInfo& info() const;

    // The hosts that have a heartbeat slot. Learning whether they are alive takes a
    // few seconds if all are, and host_timeout if one is not.
    enum class Watch { no, yes };
    Result<std::vector<Host>> hosts(Watch watch);

    // By ESXi's own counts. It reads a sector for each 200 MiB of a VMFS-5 volume, and for each
    // 512 MiB that thin files use on VMFS-6.
    Result<uint64_t> free_bytes();

    // In the directory's own order, without "." and "..".
    Result<std::vector<Entry>> list(std::string_view path);

    enum class LastLink { keep, follow };
    Result<FileStatus> stat(std::string_view path, LastLink last = LastLink::keep);

    // The file keeps the devices open. It fails with Code::locked if a host holds it for
    // writing, after watching that host as hosts() does. A request succeeds only if the
    // file was still unchanged when its bytes had come in; after a change, all requests
    // fail with Code::stale.
    Result<std::unique_ptr<ByteStore>> open_file(std::string_view path, OpenOptions options = {});

    // "/vmfs/volumes/LABEL/a" or "/vmfs/volumes/UUID/a" as "/a", if it means this volume.
    [[nodiscard]] std::optional<std::string> own_path(std::string_view host_path) const;

private:
    std::shared_ptr<FileSystem> file_system_;
};

}  // namespace vmfs::esxi
