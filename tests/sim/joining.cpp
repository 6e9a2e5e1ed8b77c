// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/joining.h"

namespace vmfs::sim {

Result<Layout> format_array(Array& array, const std::shared_ptr<Host>& host,
                            const FormatOptions& options) {
    return format_volume(*TRY(Lun::open(host->process, "the LUN", array.paths_for(host), {})),
                         options);
}

Result<std::unique_ptr<Volume>> open_volume(Array& array, const std::shared_ptr<Host>& host,
                                            VolumeSettings settings, VolumeOffset area) {
    auto loop = host->process.start_loop("metadata");
    auto lun = TRY(Lun::open(host->process, "the LUN", array.paths_for(host), {}));
    const VolumeHeader header = TRY(Volume::read_header(*lun, area));
    return std::make_unique<Volume>(std::move(loop), std::move(lun), header, std::move(settings));
}

VolumePath path_of(std::string_view text) {
    const auto path = VolumePath::parse(text);
    INVARIANT(path.has_value());
    return *path;
}

}  // namespace vmfs::sim
