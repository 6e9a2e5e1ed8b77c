// SPDX-License-Identifier: GPL-2.0-or-later
#include "survey.h"

#include <algorithm>
#include <filesystem>
#include <set>

#include "base/text.h"
#include "vmdk/lineage.h"
#include "vmdk/paths.h"

namespace vmfs::tool {
namespace {

bool has_suffix(std::string_view name, std::initializer_list<std::string_view> suffixes) {
    const std::string lower = vmdk::lower_case(name);
    return std::any_of(suffixes.begin(), suffixes.end(),
                       [&](std::string_view suffix) { return lower.ends_with(suffix); });
}

Result<vmdk::DescriptorFile> read_link_of_chain(const SourceFile& file) {
    return vmdk::DescriptorFile::read(TRY(file.open()), file.url());
}

Result<Vmx> read_vmx(const SourceFile& source) {
    const auto file = TRY(source.open());
    const uint64_t size = TRY(file->size());
    if (size > largest_vmx) {
        return fail(Code::too_large, "{} has {}; the limit for a .vmx file is {}",
                    printable(source.path), human_size(size), human_size(largest_vmx));
    }
    const Buffer text(size);
    TRY(file->read(0, text));
    return about(printable(source.path), parse_vmx(text_of(text.bytes())));
}

// A disk and its parents, the disk first.
struct SourceChain {
    std::vector<std::pair<SourceFile, vmdk::DescriptorFile>> links;
    std::vector<SourceFile> extents;
    std::string device;  // the LUN that it stands for, if it is a raw device map
};

class Survey {
public:
    Survey(const Sources& sources, const SourceFile& root, ImportMode mode)
        : sources_(sources), root_(root), mode_(mode) {}

    Result<FolderPlan> run(const SourceFile& folder, const std::vector<esxi::Entry>& files) {
        for (const esxi::Entry& entry : files) {
            if (describes_vm(entry.name)) TRY(add_vm(folder.child(entry.name)));
        }
        if (mode_ == ImportMode::instant && plan_.vms.empty()) return std::move(plan_);
        for (const esxi::Entry& entry : files) {
            if (!describes_vm(entry.name)) TRY(add_other_file(folder.child(entry.name), entry));
        }
        // Last, so that a VM's .vmx is there only once all of the VM is.
        for (const VmTask& vm : plan_.vms) TRY(add_file(vm.source));
        return std::move(plan_);
    }

private:
    template <typename... Args>
    void note(fmt::format_string<Args...> format, Args&&... args) {
        plan_.notes.push_back(printable(fmt::format(format, std::forward<Args>(args)...)));
    }

    // What lies outside the folder that the user named goes into a folder of its own.
    [[nodiscard]] std::string target_of(const SourceFile& file) const {
        const std::string inside = root_.child("").path;
        if (file.store == root_.store && file.path.starts_with(inside)) {
            return file.path.substr(inside.size());
        }
        return "external/" + file.store->volume->info().uuid + file.path;
    }

    [[nodiscard]] Result<FileTask> task_for(const SourceFile& file) const {
        return FileTask{file, TRY(file.stat()), target_of(file)};
    }

    Result<> add_file(const SourceFile& file, std::optional<std::string> text = std::nullopt) {
        if (planned_.contains(file.url())) return {};
        plan_.files.push_back(TRY(task_for(file)));
        plan_.files.back().text = std::move(text);
        planned_.insert(file.url());
        return {};
    }

    Result<> add_vm(const SourceFile& source) {
        VmTask vm{source, TRY(read_vmx(source))};
        for (const VmxDisk& disk : vm.vmx.disks) {
            TRY(about(fmt::format("disk {} of {}", disk.slot, printable(source.path)),
                      add_disk(vm, disk)));
        }
        if (vm.vmx.suspended) {
            note(
                "{} is suspended. Its memory is not carried over, so its guest starts as after "
                "a power cut",
                source.path);
        }
        plan_.vms.push_back(std::move(vm));
        return {};
    }

    Result<> add_disk(VmTask& vm, const VmxDisk& disk) {
        const SourceFile top = TRY(sources_.find(vm.source.folder(), disk.file));
        const SourceChain chain = TRY(follow_chain(top));
        const std::string name = fmt::format("disk {} of {}", disk.slot, vm.source.path);
        if (mode_ == ImportMode::full) TRY(add_chain(chain));
        if (!chain.device.empty()) {
            note("{} is a raw device map, and is left out. Give the VM that device: {}", name,
                 chain.device);
            return {};
        }
        if (disk.nonpersistent) note("{} is nonpersistent on ESXi, but now keeps its writes", name);
        if (disk.shared) note("{} is shared with other VMs; move all of them together", name);

        DiskTask task{disk.slot, TRY(task_for(top)), chain.links[0].second.descriptor()};
        for (const auto& [file, link] : chain.links) {
            if (mode_ == ImportMode::instant && file.store != top.store) {
                return fail(Code::unsupported,
                            "its parent {} is on another datastore, so it needs a full copy",
                            printable(file.path));
            }
        }
        vm.disks.push_back(std::move(task));
        return {};
    }

    Result<> add_other_file(const SourceFile& file, const esxi::Entry& entry) {
        if (mode_ == ImportMode::instant && !has_suffix(entry.name, {"nvram"})) return {};
        if (planned_.contains(file.url())) return {};
        const auto status = file.stat();
        const bool is_link = entry.status && entry.status->type == esxi::FileType::link;
        if (is_link && (!status || status->type != esxi::FileType::file)) {
            note("{} is left out: it is a link to {}, which is no file of this datastore",
                 file.path, entry.status->target);
            return {};
        }
        if (TRY(status).type == esxi::FileType::raw_device_map) return {};
        // Another branch of the VM's snapshots, or a disk that no VM uses.
        if (has_suffix(entry.name, {".vmdk"}) && !vmdk::descriptor_beside(entry.name)) {
            const auto chain = follow_chain(file);
            if (chain) return add_chain(*chain);
            if (failed_with(chain, Code::locked)) return Failure(chain.error());
            note("{} is copied as it is, but will not open: {}", file.path, chain.error().message);
        }
        return add_file(file);
    }

    Result<SourceChain> follow_chain(SourceFile file) const {
        const auto descriptor_at = [&](const std::string& url) -> Result<vmdk::Descriptor> {
            return TRY(read_link_of_chain(TRY(sources_.at(url)))).descriptor();
        };
        SourceChain chain;
        for (std::vector<std::string> children;;) {
            TRY(vmdk::check_descent(children, file.url()));
            children.push_back(file.url());
            const vmdk::DescriptorFile link = TRY(read_link_of_chain(file));
            if (!chain.links.empty()) TRY(vmdk::check_parent(link, chain.links.back().second));
            chain.links.emplace_back(file, link);

            const vmdk::Confinement beside{vmdk::folder_of(file.url())};
            for (const auto& extent : TRY(vmdk::locate_extents(link, beside))) {
                if (extent.kind == vmdk::ExtentSource::Kind::file) TRY(add_extent(chain, extent));
            }
            if (!link.descriptor().is_delta()) return chain;
            const std::string parent = TRY(vmdk::locate_parent(link, beside, descriptor_at));
            file = TRY(sources_.at(vmdk::path_from(beside.folder, parent)));
        }
    }

    Result<> add_extent(SourceChain& chain, const vmdk::ExtentSource& extent) const {
        std::vector<std::string> spellings;
        for (const std::string& url : extent.paths) spellings.push_back(TRY(sources_.at(url)).path);
        const SourceFile file = TRY(sources_.find(chain.links.back().first.folder(), spellings));
        const esxi::FileStatus status = TRY(file.stat());
        if (status.type == esxi::FileType::raw_device_map) {
            chain.device = status.target;
            return {};
        }
        TRY(file.open());  // refuses it if a host is writing to it
        chain.extents.push_back(file);
        return {};
    }

    Result<> add_chain(const SourceChain& chain) {
        for (const SourceFile& extent : chain.extents) TRY(add_file(extent));
        const SourceFile* parent = nullptr;
        for (auto link = chain.links.rbegin(); link != chain.links.rend(); ++link) {
            std::optional<std::string> text;
            if (parent != nullptr) text = TRY(with_new_hint(link->first, link->second, *parent));
            TRY(add_file(link->first, std::move(text)));
            parent = &link->first;
        }
        return {};
    }

    // Nothing if the descriptor's hint leads to the parent's copy as it is.
    [[nodiscard]] Result<std::optional<std::string>> with_new_hint(const SourceFile& child,
                                                                   const vmdk::DescriptorFile& link,
                                                                   const SourceFile& parent) const {
        const std::filesystem::path from = vmdk::folder_of(fmt::format("/{}", target_of(child)));
        const std::string hint =
            std::filesystem::path(fmt::format("/{}", target_of(parent))).lexically_relative(from);
        const vmdk::Spellings& old = link.descriptor().parent_hint();
        if (std::find(old.begin(), old.end(), hint) != old.end()) return std::nullopt;
        if (link.embedded()) {
            if (hint == vmdk::parent_beside(link.descriptor())) return std::nullopt;
            return fail(Code::unsupported, "{} is a hosted disk with its parent in another folder",
                        printable(child.path));
        }
        vmdk::Descriptor changed = link.descriptor();
        TRY(about(printable(child.path), changed.set("parentFileNameHint", hint)));
        return changed.serialize();
    }

    const Sources& sources_;
    const SourceFile& root_;
    const ImportMode mode_;
    FolderPlan plan_;
    std::set<std::string> planned_;
};

}  // namespace

bool describes_vm(std::string_view name) {
    return has_suffix(name, {".vmx", ".vmtx"});
}

Result<FolderContents> read_folder(const SourceFile& folder) {
    FolderContents contents;
    auto entries = TRY(folder.store->volume->list(folder.path));
    std::sort(entries.begin(), entries.end(),
              [](const esxi::Entry& a, const esxi::Entry& b) { return a.name < b.name; });
    for (esxi::Entry& entry : entries) {
        const bool hosts_own =
            folder.path == "/" && (entry.name.starts_with('.') || entry.name == "vmkdump");
        if (hosts_own || has_suffix(entry.name, {".vswp", ".lck"})) continue;
        if (entry.status && entry.status->type == esxi::FileType::directory) {
            contents.folders.push_back(folder.child(entry.name));
        } else {
            contents.files.push_back(std::move(entry));
        }
    }
    return contents;
}

Result<FolderPlan> survey_folder(const Sources& sources, const SourceFile& root,
                                 const SourceFile& folder, const std::vector<esxi::Entry>& files,
                                 ImportMode mode) {
    return Survey(sources, root, mode).run(folder, files);
}

}  // namespace vmfs::tool
