// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/joining.h"

namespace vmfs::sim {

Result<std::unique_ptr<Lun>> open_lun(Array& array, const std::shared_ptr<Host>& host) {
    return Lun::open(host->process, array.name, array.paths_for(host), {});
}

LunFinder finder_among(const std::vector<Array*>& arrays, const std::shared_ptr<Host>& host) {
    return [&arrays, host](const LunSearch& search) -> Result<std::unique_ptr<Lun>> {
        std::string reasons;
        for (Array* array : arrays) {
            auto lun = open_lun(*array, host);
            const auto verdict = lun ? search.is_right(**lun) : Failure(lun.error());
            if (verdict) return lun;
            reasons += verdict.error().message;
        }
        return fail(Code::not_found, "{}", reasons);
    };
}

Result<Layout> format_array(Array& array, const std::shared_ptr<Host>& host,
                            const FormatOptions& options) {
    return format_volume(*TRY(open_lun(array, host)), options);
}

Result<std::unique_ptr<Volume>> open_volume(Array& array, const std::shared_ptr<Host>& host,
                                            VolumeSettings settings, VolumeOffset area) {
    auto loop = host->process.start_loop("metadata");
    auto lun = TRY(open_lun(array, host));
    const VolumeHeader header = TRY(Volume::read_header(*lun, area));
    settings.find_lun = finder_among(array.neighbours, host);
    auto volume =
        std::make_unique<Volume>(std::move(loop), std::move(lun), header, std::move(settings));
    TRY(volume->prepare());
    return volume;
}

VolumePath path_of(std::string_view text) {
    const auto path = VolumePath::parse(text);
    INVARIANT(path.has_value());
    return *path;
}

}  // namespace vmfs::sim
