// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/paths.h"

#include <sys/stat.h>

#include <algorithm>
#include <cstdlib>
#include <map>

#include "base/text.h"
#include "vmdk/lineage.h"

namespace vmfs::vmdk {
namespace {

// The "vmfs:LUN#" of a volume's URL, or "".
std::string_view volume_of(std::string_view path) {
    const size_t mark = path.starts_with("vmfs:") ? path.find("#/") : std::string_view::npos;
    return path.substr(0, mark == std::string_view::npos ? 0 : mark + 1);
}

std::string without_dots(std::string_view path) {
    std::string plain;
    for (size_t at = 0; at < path.size();) {
        const std::string_view part = path.substr(at, path.find('/', at) - at);
        at += part.size() + 1;
        if (part == "..") {
            plain.resize(plain.empty() ? 0 : plain.rfind('/'));
        } else if (!part.empty() && part != ".") {
            plain.append("/").append(part);
        }
    }
    return plain.empty() ? "/" : plain;
}

std::optional<std::string> real_path(const std::string& path) {
    const std::unique_ptr<char, decltype(&std::free)> real(realpath(path.c_str(), nullptr),
                                                           std::free);
    return real ? std::optional<std::string>(real.get()) : std::nullopt;
}

// Both are canonical.
bool lies_in(std::string_view path, std::string_view root) {
    if (!path.starts_with(root)) return false;
    return path.size() == root.size() || root.ends_with('/') || path[root.size()] == '/';
}

bool is_allowed(const std::string& path, const Confinement& confinement) {
    return std::any_of(confinement.allowed.begin(), confinement.allowed.end(),
                       [&](const std::string& root) {
                           return !root.empty() && lies_in(canonical(path), canonical(root));
                       });
}

// `name` as a relative path, whatever is in it.
std::string literally(std::string_view name) {
    return (is_url(name) ? "./" : "") + std::string(name);
}

// An absolute name in a descriptor on a volume is a path of that volume, and means the
// host's file only if the user allows that file.
std::string place(const std::string& name, const Confinement& confinement) {
    if (!name.starts_with('/')) return literally(name);
    if (!is_url(confinement.folder) || is_allowed(name, confinement)) return name;
    return std::string(volume_of(confinement.folder)) + name;
}

// Other protocols give these characters meanings that we cannot check.
bool is_risky_in(std::string_view folder, std::string_view name) {
    return is_url(folder) && volume_of(folder).empty() &&
           (name.find_first_of("%?#:") != std::string_view::npos || name.starts_with('/') ||
            name.find("..") != std::string_view::npos);
}

Result<std::string> confine_extent(const std::string& name, const Confinement& confinement) {
    const std::string path = path_from(confinement.folder, place(name, confinement));
    if (is_allowed(path, confinement)) return path;
    if (is_risky_in(confinement.folder, name) ||
        !lies_in(canonical(path), canonical(confinement.folder))) {
        return fail(Code::denied,
                    "extent {} is outside the descriptor's folder; if you trust the disk, "
                    "allow {} with the 'allow' option",
                    printable(name), printable(canonical(path)));
    }
    if (is_special(path)) {
        return fail(Code::denied, "extent {} is not a plain file, and 'allow' does not list it",
                    printable(name));
    }
    return path;
}

bool is_on_device(const Descriptor& descriptor, const ExtentLine& extent) {
    if (extent.type == ExtentType::vmfs_raw || extent.type == ExtentType::vmfs_rdm) return true;
    if (!is_flat(extent.type)) return false;
    // Such a disk keeps its partition table in a file beside the descriptor.
    const bool partitioned = same_word(descriptor.create_type(), "partitionedDevice");
    const char first = extent.file[0][0];
    return partitioned ? first == '/' || first == '\\'
                       : same_word(descriptor.create_type(), "fullDevice");
}

Result<std::vector<std::string>> extent_paths(const Descriptor& descriptor,
                                              const ExtentLine& extent,
                                              const Confinement& confinement) {
    std::vector<std::string> paths;
    for (const std::string& name : extent.file) {
        auto path = confine_extent(name, confinement);
        if (!path && is_on_device(descriptor, extent)) {
            path.error().message += ", or name the device with the 'device' option";
        }
        paths.push_back(TRY(std::move(path)));
    }
    return paths;
}

// The places that a hint may mean, in order.
std::vector<std::string> parent_names(const Descriptor& child, const Confinement& confinement,
                                      bool& refused) {
    std::vector<std::string> names;
    const auto add = [&](const std::string& name) {
        if (std::count(names.begin(), names.end(), name) == 0) names.push_back(name);
    };
    for (const std::string& hint : child.parent_hint()) {
        if (!volume_of(hint).empty()) {
            const bool usable =
                volume_of(hint) == volume_of(confinement.folder) || is_allowed(hint, confinement);
            if (usable) add(hint);
            refused = refused || !usable;
        } else if (!is_risky_in(confinement.folder, hint)) {
            add(place(hint, confinement));
            // Workstation on Windows writes relative paths with backslashes.
            std::string slashed = hint;
            std::replace(slashed.begin(), slashed.end(), '\\', '/');
            if (!slashed.starts_with('/') && !is_url(slashed)) add(slashed);
        }
    }
    for (const std::string& hint : child.parent_hint()) {
        const std::string name = hint.substr(hint.find_last_of("/\\") + 1);
        if (!is_risky_in(confinement.folder, name)) add(literally(name));
    }
    return names;
}

}  // namespace

bool is_url(std::string_view path) {
    const size_t stop = path.find_first_of(":/");
    return stop != std::string_view::npos && path[stop] == ':';
}

bool is_special(const std::string& path) {
    struct stat status {};
    return !is_url(path) && stat(path.c_str(), &status) == 0 && !S_ISREG(status.st_mode);
}

std::string folder_of(std::string_view path) {
    return std::string(path.substr(0, path.rfind('/') + 1));
}

std::string base_name(std::string_view path) {
    return std::string(path.substr(path.rfind('/') + 1));
}

std::string path_from(std::string_view folder, std::string_view name) {
    if (name.starts_with('/') || is_url(name)) {
        folder = "";
    } else if (name.starts_with("./") && !folder.empty()) {
        name.remove_prefix(2);
    }
    const std::string path = std::string(folder).append(name);
    return volume_of(path).empty() ? path : canonical(path);
}

std::string canonical(std::string_view path) {
    if (const std::string_view volume = volume_of(path); !volume.empty()) {
        return std::string(volume) + without_dots(path.substr(volume.size()));
    }
    if (is_url(path)) return std::string(path);
    // Of a path that leads nowhere, resolve as much as exists.
    for (size_t end = path.size(); end != 0 && end != std::string_view::npos;
         end = path.rfind('/', end - 1)) {
        if (const auto real = real_path(std::string(path.substr(0, end)))) {
            return without_dots(*real + std::string(path.substr(end)));
        }
    }
    const std::string start = path.starts_with('/') ? "" : real_path(".").value_or("");
    return without_dots(start + "/" + std::string(path));
}

std::optional<std::string> descriptor_beside(std::string_view extent_path) {
    const size_t dash = extent_path.rfind('-');
    const std::string tail = lower_case(extent_path.substr(dash + 1));
    if (dash == std::string_view::npos || !tail.ends_with(".vmdk")) return std::nullopt;
    const std::string role = tail.substr(0, tail.size() - 5);
    const bool numbered =
        role.size() >= 4 && (role[0] == 's' || role[0] == 'f') && parse_decimal(role.substr(1));
    if (!numbered && role != "flat" && role != "delta" && role != "sesparse" && role != "ctk" &&
        role != "rdm" && role != "rdmp" && role != "pt") {
        return std::nullopt;
    }
    return std::string(extent_path.substr(0, dash)) + ".vmdk";
}

Result<std::vector<ExtentSource>> locate_extents(const DescriptorFile& file,
                                                 const Confinement& confinement) {
    using Kind = ExtentSource::Kind;
    const Descriptor& descriptor = file.descriptor();
    const std::optional<size_t> own = file.own_extent();
    const std::string own_path = canonical(file.path());
    std::vector<ExtentSource> sources;
    std::map<std::string, size_t> users;  // the device's key is ""
    const auto locate = [&](const ExtentLine& extent, ExtentSource& source) -> Result<> {
        if (extent.type == ExtentType::zero || extent.access == Access::none) return {};
        source.kind = own == source.first_user ? Kind::descriptor : Kind::file;
        if (source.kind == Kind::descriptor) return {};
        if (confinement.device_given && is_on_device(descriptor, extent)) {
            source.kind = Kind::device;
        } else {
            source.paths = TRY(extent_paths(descriptor, extent, confinement));
        }
        const std::string key = source.paths.empty() ? "" : canonical(source.paths[0]);
        if (key == own_path) return fail(Code::corrupt, "the descriptor is its own extent");
        const auto [entry, added] = users.try_emplace(key, source.first_user);
        const ExtentLine& first = descriptor.extents()[source.first_user = entry->second];
        if (!added && !(is_flat(extent.type) && is_flat(first.type))) {
            return fail(Code::corrupt, "the extent's file is also that of line {}", first.line);
        }
        if (source.kind == Kind::device && first.file != extent.file) {
            return fail(Code::invalid, "the disk has several devices; use 'allow', not 'device'");
        }
        return {};
    };
    for (const ExtentLine& extent : descriptor.extents()) {
        ExtentSource& source = sources.emplace_back(ExtentSource{.first_user = sources.size()});
        TRY(about(fmt::format("{}: line {}", printable(file.path()), extent.line),
                  locate(extent, source)));
        if (extent.access == Access::read_write) sources[source.first_user].writable = true;
    }
    if (confinement.device_given && users.count("") == 0) {
        return fail(Code::invalid, "{} is not backed by a device, so 'device' does not apply",
                    printable(file.path()));
    }
    return sources;
}

Result<std::string> locate_parent(
    const DescriptorFile& child, const Confinement& confinement,
    const std::function<Result<Descriptor>(const std::string& path)>& read_descriptor) {
    const Descriptor& descriptor = child.descriptor();
    if (descriptor.parent_hint().empty()) {
        return fail(Code::corrupt, "{} has a parentCID, {:08x}, but no parentFileNameHint",
                    printable(child.path()), descriptor.parent_cid());
    }
    bool refused = false;
    std::optional<std::string> mismatched;
    std::optional<Error> trouble;
    for (const std::string& name : parent_names(descriptor, confinement, refused)) {
        const std::string path = path_from(confinement.folder, name);
        if (is_special(path)) continue;
        const Result<Descriptor> parent = read_descriptor(path);
        if (parent && is_parent_of(*parent, descriptor)) return name;
        if (parent && !mismatched && canonical(path) != canonical(child.path())) mismatched = name;
        if (!parent && !trouble && !failed_with(parent, Code::not_found)) trouble = parent.error();
    }
    const std::string hint = printable(descriptor.parent_hint()[0]);
    if (refused) {
        return fail(Code::denied,
                    "the parent of {}, {}, is on another volume; list it in the 'allow' option, "
                    "or give it as 'backing'",
                    printable(child.path()), hint);
    }
    if (mismatched) return *mismatched;
    if (trouble) return Failure(trouble->about("the parent of " + printable(child.path())));
    return fail(Code::not_found, "the parent of {}, {}, is neither there nor beside it",
                printable(child.path()), hint);
}

std::string parent_beside(const Descriptor& child) {
    const std::string& hint = child.parent_hint().at(0);
    const std::string name = hint.substr(hint.find_last_of("/\\") + 1);
    return name.empty() ? "." : literally(name);
}

std::string hint_for(std::string_view folder, std::string_view name) {
    const std::string path = path_from(folder, name);
    if (canonical(folder_of(path)) == canonical(folder)) return base_name(path);
    // A volume's URL differs from host to host, but a path in it does not.
    const std::string_view volume = volume_of(name);
    if (volume == volume_of(folder)) name.remove_prefix(volume.size());
    return std::string(name);
}

}  // namespace vmfs::vmdk
