// SPDX-License-Identifier: GPL-2.0-or-later
// The real core on a simulated array.
#pragma once

#include "sim/array.h"
#include "volume/format.h"
#include "volume/volume.h"

namespace vmfs::sim {

// Each runs as a task of the host's process.
Result<std::unique_ptr<Lun>> open_lun(Array& array, const std::shared_ptr<Host>& host);
LunFinder finder_among(const std::vector<Array*>& arrays, const std::shared_ptr<Host>& host);
Result<Layout> format_array(Array& array, const std::shared_ptr<Host>& host,
                            const FormatOptions& options);
Result<std::unique_ptr<Volume>> open_volume(Array& array, const std::shared_ptr<Host>& host,
                                            VolumeSettings settings = {},
                                            VolumeOffset area = primary_area);

// For text that is known to be a valid path.
VolumePath path_of(std::string_view text);

}  // namespace vmfs::sim
