// SPDX-License-Identifier: GPL-2.0-or-later
// Opening a node, and keeping up with the nodes around it.
#include <cerrno>
#include <cstring>
#include <thread>

#include "base/text.h"
#include "qemu/bridge/qemu_runtime.h"
#include "qemu/bridge/vmdk/node.h"
#include "vmdk/lineage.h"

using namespace vmfs;
using namespace vmfs::qemu;
using namespace vmfs::vmdk;

namespace {

Result<> in_task(BlockDriverState* bs, const std::function<Result<>()>& job) {
    Result<> outcome;
    Job call = [&] { outcome = job(); };
    vmdk_host_run(
        bs, [](void* opaque) { (*static_cast<Job*>(opaque))(); }, &call);
    return outcome;
}

std::shared_ptr<ByteStore> wrap_child(VmdkNode& node, BdrvChild* child, std::string_view path) {
    auto store = std::make_shared<ChildStore>(child, printable(path));
    node.children[store.get()] = child;
    return store;
}

Result<std::vector<ExtentFile>> attach_extents(VmdkNode& node, const VmdkOpenArgs& args,
                                               const DescriptorFile& descriptor) {
    const auto open = [&](const std::string& path,
                          OpenMode mode) -> Result<std::shared_ptr<ByteStore>> {
        if (args.folder == nullptr) return fail(Code::unsupported, "its protocol has no folders");
        BdrvChild* child = nullptr;
        char* error = nullptr;
        const int status =
            vmdk_host_open_extent(args.bs, path.c_str(), mode == OpenMode::write, &child, &error);
        TRY(from_status(status, error));
        return wrap_child(node, child, path);
    };
    ExtentFile device;
    if (args.device != nullptr)
        device = {wrap_child(node, args.device, args.device_path), args.device_path};
    return open_extent_files(descriptor, {node.folder, node.allowed, args.device != nullptr}, open,
                             OpenMode::write, device);
}

Result<> name_parent(VmdkNode& node, const VmdkOpenArgs& args, const DescriptorFile& file) {
    const Descriptor& descriptor = file.descriptor();
    if (!descriptor.is_delta()) return {};
    const Spellings& hint = descriptor.parent_hint();
    // Most hints can mean only one file, which need not be opened twice.
    const bool plain = hint.size() == 1 && hint[0].find_first_of("/\\:%?#") == std::string::npos;
    Result<std::string> name = hint.empty() ? "" : parent_beside(descriptor);
    if (!plain && !args.parent_given) {
        name = locate_parent(file, {node.folder, node.allowed},
                             [&](const std::string& path) -> Result<Descriptor> {
                                 return TRY(peek_descriptor(args.bs, path)).descriptor();
                             });
    }
    if (!name) {
        // QEMU does not tell us of "backing": null, so a lost parent is left for it to miss.
        // That is safe unless something that we have refused lies beside the child.
        // Nor may the child stand in for a parent of its own name: that would look like a cycle.
        if (args.parent_wanted &&
            (hint.empty() || failed_with(name, Code::denied) ||
             canonical(path_from(node.folder, parent_beside(descriptor))) == node.descent.back())) {
            return Failure(name.error());
        }
        if (args.parent_wanted) vmfs_host_warn(name.error().message.c_str());
        name = hint.empty() ? "" : parent_beside(descriptor);
    }
    const std::string path = path_from(node.folder, *name);
    const bool follows_hint = args.parent_wanted && !args.parent_given;
    if (follows_hint) TRY(check_descent(node.descent, canonical(path)));
    if (follows_hint && is_special(path)) {
        return fail(Code::denied, "the parent of {}, {}, is not a plain file",
                    printable(file.path()), printable(path));
    }
    node.parent_name = is_url(node.folder) && name->find('/') != std::string::npos ? path : *name;
    return {};
}

Result<> open_node(VmdkNode& node, const VmdkOpenArgs& args) {
    static std::atomic<uint64_t> opened{0};
    node.serial = ++opened;
    node.bs = args.bs;
    node.folder = args.folder != nullptr ? args.folder : "nowhere:/";
    if (args.child != nullptr) {
        node.allowed = args.child->allowed;
        node.descent = args.child->descent;
    }
    for (const char* const* path = args.allow; *path != nullptr; path++)
        node.allowed.emplace_back(*path);
    node.descent.push_back(canonical(args.path));

    DescriptorFile descriptor;
    TRY(in_task(args.bs, [&]() -> Result<> {
        descriptor = TRY(DescriptorFile::read(wrap_child(node, args.file, args.path), args.path));
        return {};
    }));
    std::vector<ExtentFile> files = TRY(attach_extents(node, args, descriptor));
    TRY(name_parent(node, args, descriptor));
    const Environment environment{runtime(),
                                  [](const std::string& text) { vmfs_host_warn(text.c_str()); },
                                  std::max(1U, std::thread::hardware_concurrency())};
    TRY(in_task(args.bs, [&]() -> Result<> {
        node.link = TRY(
            Link::open(environment, descriptor, std::move(files), std::make_shared<TableCache>()));
        return args.recover ? node.link->recover() : Result<>();
    }));
    for (const ExtentSummary& extent : node.link->extents()) {
        node.info.grain_size = std::max(node.info.grain_size, extent.grain_size);
        node.info.compressed = node.info.compressed || extent.compressed;
    }
    return {};
}

}  // namespace

int vmfs::qemu::to_status(const Result<>& outcome, char** error) {
    if (outcome) return 0;
    *error = strdup(outcome.error().message.c_str());
    return -to_errno(outcome.error().code);
}

Result<> vmfs::qemu::from_status(int status, char* error) {
    if (status >= 0) return {};
    const Finally release([&] { std::free(error); });
    return fail(status == -ENOENT ? Code::not_found : Code::io, "{}", printable(error));
}

Result<DescriptorFile> vmfs::qemu::peek_descriptor(BlockDriverState* bs, const std::string& path) {
    Result<DescriptorFile> found;
    const auto read = [](void* opaque, BdrvChild* file, const char* name) {
        *static_cast<Result<DescriptorFile>*>(opaque) =
            DescriptorFile::read(std::make_shared<ChildStore>(file, printable(name)), name);
    };
    char* error = nullptr;
    const int status = vmdk_host_peek(bs, path.c_str(), read, &found, &error);
    TRY(from_status(status, error));
    return found;
}

int vmdk_node_open(const VmdkOpenArgs* args, VmdkNode** node, char** error) {
    auto opened = std::make_unique<VmdkNode>();
    const int status = to_status(open_node(*opened, *args), error);
    if (status == 0) *node = opened.release();
    return status;
}

void vmdk_node_free(VmdkNode* node) {
    delete node;
}

const char* vmdk_node_parent_name(const VmdkNode* node) {
    return node->parent_name.c_str();
}

int vmdk_node_check_parent(const VmdkNode* node, const VmdkNode* parent, bool live, char** error) {
    const auto own = node->link->descriptor();
    if (!own->descriptor().is_delta() || (live && node->link->was_blank())) return 0;
    return to_status(check_parent(*parent->link->descriptor(), *own), error);
}

void vmdk_node_adopt(VmdkNode* node, VmdkNode* parent, bool first) {
    node->link->set_adopting(first && node->link->was_blank());
    node->link->cache().move_to(parent->link->cache().cache());
    node->inherited = parent->link->descriptor()->descriptor().database();
    inherit_database(node->inherited, parent->inherited);
}

int vmdk_node_set_cache_size(VmdkNode* node, uint64_t size, char** error) {
    if (size < min_table_cache_size) {
        return to_status(fail(Code::invalid, "table-cache-size must be at least {}",
                              human_size(min_table_cache_size)),
                         error);
    }
    node->link->cache().cache()->set_capacity(size);
    return 0;
}

void vmdk_node_set_relatives(VmdkNode* node, const VmdkRelatives* relatives) {
    std::vector<Link*> children;
    for (VmdkNode* child : std::span(relatives->children, relatives->child_count)) {
        children.push_back(child->link.get());
    }
    node->link->set_relatives(
        relatives->parent != nullptr ? relatives->parent->link.get() : nullptr,
        std::move(children));

    std::vector<uint64_t> serials;
    std::vector<Link*> links;
    for (VmdkNode* ancestor : std::span(relatives->skipped, relatives->skipped_count)) {
        serials.push_back(ancestor->serial);
        links.push_back(ancestor->link.get());
    }
    // If nothing has changed, other requests may be using the old ancestry.
    if (serials == node->skipped && relatives->rest == node->rest) return;
    node->skipped = std::move(serials);
    node->rest = relatives->rest;
    node->ancestry = nullptr;
    if (node->rest != nullptr) {
        node->rest_store = std::make_unique<ChildStore>(node->rest, "the parent");
        node->ancestry = std::make_unique<Ancestry>(
            runtime(), std::move(links), node->rest_store.get(), node->link->cache().cache());
    }
    node->link->set_parent(node->ancestry.get());
}

VmdkLinkInfo vmdk_node_info(const VmdkNode* node) {
    VmdkLinkInfo info = node->info;
    info.size = node->link->capacity();
    return info;
}

void vmdk_node_describe(const VmdkNode* node, const VmdkDescriber* describer, void* opaque) {
    const auto file = node->link->descriptor();
    const Descriptor& descriptor = file->descriptor();
    describer->link(opaque, printable(descriptor.create_type()).c_str(), descriptor.cid(),
                    descriptor.parent_cid());
    for (const ExtentSummary& extent : node->link->extents()) {
        describer->extent(opaque, extent.line.file.empty() ? "" : extent.path.c_str(),
                          std::string(name_of(extent.line.type)).c_str(), extent.line.size,
                          extent.grain_size, extent.compressed);
    }
}
