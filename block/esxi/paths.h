// SPDX-License-Identifier: GPL-2.0-or-later
// From names to descriptors: directories, paths and symbolic links.
#pragma once

#include "esxi/directory.h"

namespace vmfs::esxi {

// VMware's own limit is about 130,000 files in a volume.
inline constexpr size_t most_listed_entries = size_t{1} << 20;

Result<Descriptor> resolve_path(Resources& resources, std::string_view path, Volume::LastLink last);

Result<std::vector<DirectoryEntry>> read_directory(Resources& resources, Descriptor directory);
// Fails if the entry's descriptor has gone to another file.
Result<Descriptor> descriptor_of(Resources& resources, const DirectoryEntry& entry);
Result<std::string> read_link(Resources& resources, const Descriptor& link);

// See Volume::own_path.
std::optional<std::string> path_in_volume(const VolumeInfo& info, std::string_view host_path);

}  // namespace vmfs::esxi
