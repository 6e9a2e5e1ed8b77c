// SPDX-License-Identifier: GPL-2.0-or-later
#include "moved_disk.h"

#include <set>

namespace vmfs::tool::flashes {
namespace {

// With its last slash.
std::string folder_of(const std::string& path) {
    return path.substr(0, path.rfind('/') + 1);
}

void move_recipe(flash::Recipe& recipe, const flash::Layer& top) {
    if (recipe.layers.empty()) return;
    const flash::Layer old = recipe.layers.front();
    const std::string old_folder = folder_of(old.path);
    for (flash::Layer& layer : recipe.layers) {
        if (layer.volume != old.volume) continue;
        layer.volume = top.volume;
        if (layer.path.starts_with(old_folder))
            layer.path.replace(0, old_folder.size(), folder_of(top.path));
    }
    recipe.layers.front().path = top.path;
    if (top.volume != old.volume) recipe.layers.front().lun = top.lun;
}

}  // namespace

Result<std::optional<flash::Vault>> read_vault_note(Volume& volume, const flash::Layer& file) {
    const auto notes = volume.notes(TRY(VolumePath::parse(file.path)));
    if (failed_with(notes, Code::not_found)) return std::nullopt;
    if (!notes) return Failure(notes.error());
    const Note* note = find_note(*notes, "vault");
    if (note == nullptr) return std::nullopt;
    flash::Vault vault = TRY(about(file.url(), flash::Vault::decode(note->value)));
    move_recipe(vault.recipe, file);
    return vault;
}

Result<std::optional<std::string>> find_moved_disk(Volume& volume, const flash::Layer& old,
                                                   uint64_t disk) {
    const std::string name = old.path.substr(folder_of(old.path).size());
    std::optional<std::string> found;
    uint64_t newest = 0;
    std::set<FileId> seen;  // damage can make a loop
    for (std::vector<std::string> folders{"/"}; !folders.empty();) {
        const std::string folder = std::move(folders.back());
        folders.pop_back();
        const auto entries = volume.list(TRY(VolumePath::parse(folder)));
        if (failed_with(entries, Code::not_found) || failed_with(entries, Code::corrupt)) continue;
        if (!entries) return Failure(entries.error());
        for (const FileStatus& entry : *entries) {
            if (!entry.descriptor) continue;
            if (entry.descriptor->kind == FileKind::directory) {
                if (seen.insert(entry.file).second) folders.push_back(folder + entry.name + "/");
                continue;
            }
            if (entry.name != name) continue;
            flash::Layer file = old;
            file.path = folder + name;
            const auto vault = read_vault_note(volume, file).value_or(std::nullopt);
            // A snapshot has the ID too, with the generation that it was taken after.
            if (vault && vault->generation.disk == disk &&
                (!found || vault->generation.number > newest)) {
                found = file.path;
                newest = vault->generation.number;
            }
        }
    }
    return found;
}

}  // namespace vmfs::tool::flashes
