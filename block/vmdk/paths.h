// SPDX-License-Identifier: GPL-2.0-or-later
// Turning the names in an untrusted descriptor into paths that are safe to open.
// A path is a local one, or a URL such as "vmfs:LUN#/dir/file".
#pragma once

#include <functional>

#include "vmdk/descriptor_file.h"

namespace vmfs::vmdk {

// Whether QEMU would take the start of `path` for a protocol.
bool is_url(std::string_view path);
// A local device, pipe, folder or the like.
bool is_special(const std::string& path);
// With its last slash; "" for a bare name.
std::string folder_of(std::string_view path);
std::string base_name(std::string_view path);
// `name` if it is absolute or a URL, and otherwise `name` inside `folder`.
std::string path_from(std::string_view folder, std::string_view name);
// One spelling for each file: without "." and "..", and locally without links.
std::string canonical(std::string_view path);
// "a.vmdk" for "a-flat.vmdk", "a-s001.vmdk" and the like.
std::optional<std::string> descriptor_beside(std::string_view extent_path);

// Where a descriptor is, and what else its user lets it name.
struct Confinement {
    std::string folder;
    std::vector<std::string> allowed = {};  // files, devices, folders and URLs
    bool device_given = false;              // the user has named the disk's device
};

// Where one extent's bytes are.
struct ExtentSource {
    enum class Kind {
        none,        // ZERO or NOACCESS
        descriptor,  // the file that the descriptor is embedded in
        device,      // the device that the user has named
        file,
    };
    Kind kind = Kind::none;
    std::vector<std::string> paths = {};  // of a file: take the first that exists
    bool writable = false;                // some RW extent uses it
    size_t first_user = 0;                // the first extent with the same source
};

// One for each extent. It reads no file's contents, so it needs no task.
Result<std::vector<ExtentSource>> locate_extents(const DescriptorFile& file,
                                                 const Confinement& confinement);

// The name to open a delta's parent by, with path_from(): the first place, of the hint's
// and then beside the child, whose CID matches, or else the first that has a descriptor.
Result<std::string> locate_parent(
    const DescriptorFile& child, const Confinement& confinement,
    const std::function<Result<Descriptor>(const std::string& path)>& read_descriptor);
// The name that the parent would have beside its child.
std::string parent_beside(const Descriptor& child);

// What a child in `folder` should record of a parent that the user calls `name`.
std::string hint_for(std::string_view folder, std::string_view name);

}  // namespace vmfs::vmdk
