// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/paths.h"

#include <deque>

#include "base/text.h"

namespace vmfs::esxi {
namespace {

constexpr unsigned most_links = 40;
constexpr size_t longest_path = 4096;
constexpr size_t deepest_path = 256;
constexpr unsigned directory_attempts = 5;
constexpr Duration directory_retry_pause = 50ms;

std::deque<std::string> names_in(std::string_view path) {
    std::deque<std::string> names;
    while (!path.empty()) {
        const std::string_view name = path.substr(0, path.find('/'));
        if (!name.empty() && name != ".") names.emplace_back(name);
        path.remove_prefix(std::min(path.size(), name.size() + 1));
    }
    return names;
}

bool names_volume(const VolumeInfo& info, std::string_view name) {
    return name == info.uuid || name == info.label;
}

// Repeats `scan` until the directory has stayed the same from its start to its end.
Result<> scan_steadily(Resources& resources, Descriptor directory,
                       const std::function<Result<>(FileMap&)>& scan) {
    FileSystem& file_system = resources.file_system();
    if (directory.status.type != FileType::directory) {
        return fail(Code::not_directory, "not a directory");
    }
    for (unsigned attempt = 0; attempt < directory_attempts; ++attempt) {
        if (directory.status.size > file_system.span.size()) {
            return fail(Code::corrupt, "the directory is larger than the volume");
        }
        const auto map = TRY(FileMap::open(resources, std::move(directory)));
        Result<> outcome = scan(*map);
        directory = TRY(file_system.read_descriptor(map->descriptor().place));
        if (same_file(file_system.layout, directory, map->descriptor())) return outcome;
        if (directory.status.generation != map->descriptor().status.generation) {
            return fail(Code::not_found, "an ESXi host has just deleted the directory");
        }
        file_system.runtime.sleep(directory_retry_pause);
    }
    return fail(Code::contended, "an ESXi host keeps changing the directory; try again");
}

Result<Descriptor> look_up(Resources& resources, const Descriptor& directory,
                           std::string_view name) {
    std::optional<DirectoryEntry> found;
    TRY(scan_steadily(resources, directory, [&](FileMap& map) {
        found.reset();
        return scan_directory(resources.file_system().layout, map, [&](DirectoryEntry entry) {
            if (entry.name == name) found = std::move(entry);
            return found ? Scan::stop : Scan::go_on;
        });
    }));
    if (!found) return fail(Code::not_found, "no such file or directory");
    return descriptor_of(resources, *found);
}

// The names that are still to be walked, and the directories that lead to where it stands.
class PathWalk {
public:
    PathWalk(Resources& resources, std::string_view path)
        : resources_(resources), info_(resources.file_system().info), ahead_(names_in(path)) {}

    Result<Descriptor> finish(Volume::LastLink last) {
        behind_.push_back(TRY(resources_.root_directory()));
        while (!ahead_.empty()) {
            const std::string name = take_name();
            if (name == "..") {
                TRY(go_up());
                continue;
            }
            Descriptor next = TRY(look_up(resources_, behind_.back(), name));
            if (next.status.type == FileType::link &&
                (!ahead_.empty() || last == Volume::LastLink::follow)) {
                TRY(follow(next));
            } else {
                TRY(go_down(name, std::move(next)));
            }
        }
        return std::move(behind_.back());
    }

private:
    std::string take_name() {
        std::string name = std::move(ahead_.front());
        ahead_.pop_front();
        return name;
    }

    Result<> go_down(std::string_view name, Descriptor next) {
        for (const Descriptor& above : behind_) {
            if (above.place == next.place) {
                return fail(Code::corrupt, "the directories form a loop at '{}'", printable(name));
            }
        }
        if (behind_.size() > deepest_path) {
            return fail(Code::too_large, "it is over {} directories deep", deepest_path);
        }
        behind_.push_back(std::move(next));
        return {};
    }

    // On a host, the root's parent is the list of all datastores.
    Result<> go_up() {
        if (behind_.back().status.type != FileType::directory) {
            return fail(Code::not_directory, "not a directory");
        }
        if (behind_.size() > 1) {
            behind_.pop_back();
        } else if (!ahead_.empty() && !names_volume(info_, take_name())) {
            return fail(Code::not_found, "it leads out of this volume through '..'");
        }
        return {};
    }

    Result<> follow(const Descriptor& link) {
        if (++links_ > most_links) {
            return fail(Code::invalid, "its symbolic links form a loop, or are more than {}",
                        most_links);
        }
        std::string target = TRY(read_link(resources_, link));
        if (target.starts_with('/')) {
            const auto inside = path_in_volume(info_, target);
            if (!inside) {
                return fail(Code::not_found, "a symbolic link leads out of this volume, to {}",
                            printable(target));
            }
            target = *inside;
            behind_.resize(1);
        }
        const auto names = names_in(target);
        ahead_.insert(ahead_.begin(), names.begin(), names.end());
        return {};
    }

    Resources& resources_;
    const VolumeInfo& info_;
    std::deque<std::string> ahead_;
    std::vector<Descriptor> behind_;
    unsigned links_ = 0;
};

}  // namespace

Result<Descriptor> resolve_path(Resources& resources, std::string_view path,
                                Volume::LastLink last) {
    if (path.size() > longest_path) {
        return fail(Code::too_large, "a path has at most {} bytes", longest_path);
    }
    // Linked clones name their parents as a host sees them.
    const auto inside = path_in_volume(resources.file_system().info, path);
    return PathWalk(resources, inside ? *inside : path).finish(last);
}

Result<std::vector<DirectoryEntry>> read_directory(Resources& resources, Descriptor directory) {
    std::vector<DirectoryEntry> entries;
    TRY(scan_steadily(resources, std::move(directory), [&](FileMap& map) {
        entries.clear();
        return scan_directory(resources.file_system().layout, map, [&](DirectoryEntry entry) {
            entries.push_back(std::move(entry));
            return entries.size() > most_listed_entries ? Scan::stop : Scan::go_on;
        });
    }));
    if (entries.size() > most_listed_entries) {
        return fail(Code::too_large, "it has too many entries to list; the limit is {}",
                    most_listed_entries);
    }
    return entries;
}

Result<Descriptor> descriptor_of(Resources& resources, const DirectoryEntry& entry) {
    Descriptor descriptor = TRY(resources.descriptor(entry.address));
    if (descriptor.status.generation != entry.generation || descriptor.status.links == 0) {
        return fail(Code::corrupt,
                    "'{}' was deleted: its entry has generation {}, but descriptor {:#x} has "
                    "generation {} and {} links",
                    printable(entry.name), entry.generation, entry.address,
                    descriptor.status.generation, descriptor.status.links);
    }
    return descriptor;
}

Result<std::string> read_link(Resources& resources, const Descriptor& link) {
    if (link.status.size == 0 || link.status.size > longest_path) {
        return fail(Code::corrupt, "a symbolic link claims {} bytes", link.status.size);
    }
    const Buffer target(link.status.size);
    TRY(TRY(FileMap::open(resources, link))->read(0, target));
    if (text_of(target.bytes()).find('\0') != std::string_view::npos) {
        return fail(Code::corrupt, "a symbolic link holds a NUL");
    }
    return std::string(text_of(target.bytes()));
}

std::optional<std::string> path_in_volume(const VolumeInfo& info, std::string_view host_path) {
    const auto names = names_in(host_path);
    if (!host_path.starts_with('/') || names.size() < 3 || names[0] != "vmfs" ||
        names[1] != "volumes" || !names_volume(info, names[2])) {
        return std::nullopt;
    }
    std::string path;
    for (size_t index = 3; index < names.size(); ++index) path += "/" + names[index];
    return path.empty() ? "/" : path;
}

}  // namespace vmfs::esxi
