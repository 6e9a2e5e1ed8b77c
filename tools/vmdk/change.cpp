// SPDX-License-Identifier: GPL-2.0-or-later
// The subcommands that change a chain.
#include "actions.h"
#include "base/text.h"
#include "output.h"
#include "survey.h"
#include "vmdk/lineage.h"

namespace vmfs::tool::chains {
namespace {

using namespace vmdk;

bool takes_any_write(const Descriptor& descriptor) {
    const auto& extents = descriptor.extents();
    return !same_word(descriptor.create_type(), "streamOptimized") &&
           std::all_of(extents.begin(), extents.end(), [](const ExtentLine& extent) {
               return extent.access == Access::read_write && extent.type != ExtentType::zero &&
                      extent.type != ExtentType::se_sparse;
           });
}

// How many links below `top` the merge goes: to the lowest that can take it, of those
// in the folder that nothing else stands on.
Result<size_t> choose_depth(const Survey& survey, const SurveyedLink& top,
                            const std::string& into) {
    size_t chosen = 0;
    size_t depth = 0;
    std::string obstacle = "it has no parent that can be written";
    for (const SurveyedLink* link = &top; !link->parent.empty();) {
        link = &survey.links.at(link->parent);
        const std::string name = printable(survey.short_name(link->path));
        if (link->children.size() > 1) {
            obstacle = fmt::format("other links depend on {}", name);
            break;
        }
        if (folder_of(link->path) != survey.folder) {
            obstacle =
                fmt::format("{} is in another folder, and may be a linked clone's base", name);
            break;
        }
        depth++;
        if (!link->descriptor || !takes_any_write(*link->descriptor)) continue;
        if (link->path == into) return depth;
        chosen = depth;
    }
    if (chosen != 0 && into.empty()) return chosen;
    return fail(Code::invalid, "cannot consolidate {}{}: {}",
                printable(survey.short_name(top.path)),
                into.empty() ? "" : " into " + printable(survey.short_name(into)), obstacle);
}

// Any link that cannot be placed in a tree may be one more child of the merge's target.
Result<> require_known(const Survey& survey) {
    for (const auto& [path, link] : survey.links) {
        if (!link.in_use && link.problems.empty()) continue;
        return fail(link.in_use ? Code::locked : Code::corrupt,
                    "{} is {}, so what it depends on is not known; see 'vmfsctl vmdk tree', or "
                    "give --force",
                    printable(survey.short_name(path)), link.in_use ? "in use" : "broken");
    }
    return {};
}

Result<> point_at(DescriptorFile& child, const std::string& parent_path, uint32_t cid) {
    Descriptor changed = child.descriptor();
    const std::string folder = folder_of(child.path());
    const Spellings& hint = changed.parent_hint();
    if (hint.empty() || canonical(path_from(folder, hint[0])) != canonical(parent_path)) {
        TRY(changed.set("parentFileNameHint", hint_for(folder, canonical(parent_path))));
    }
    TRY(changed.set_cid("parentCID", cid));
    return child.rewrite(std::move(changed));
}

// Each link's descriptor comes before its extents, and a child before its parent.
std::vector<std::string> files_above(const Chain& chain, size_t depth) {
    std::vector<std::string> paths;
    for (size_t index = 0; index < depth; index++) {
        const Link& link = *chain.links()[index];
        const std::string path = link.descriptor()->path();
        paths.push_back(path);
        for (const std::string& extent : link.extent_paths()) {
            if (folder_of(extent) == folder_of(path) &&
                std::count(paths.begin(), paths.end(), extent) == 0) {
                paths.push_back(extent);
            }
        }
    }
    return paths;
}

}  // namespace

Result<> run_vmdk_consolidate(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const OpenFile open = vmdk_opener(places);
    const std::string path = canonical(arguments.text("DISK"));
    const std::vector<std::string>& allowed = arguments.all("--allow");
    TRY(read_descriptor(open, path));
    const Survey survey = TRY(survey_folder(runtime, places, folder_of(path), {allowed}));
    if (!survey.links.contains(path))
        return fail(Code::invalid, "{} is not named like a disk's descriptor", printable(path));
    if (!arguments.has("--force")) TRY(require_known(survey));
    const SurveyedLink& top = survey.links.at(path);
    const std::string into = arguments.has("--into")
                                 ? canonical(path_from(survey.folder, arguments.text("--into")))
                                 : "";
    const size_t depth = TRY(choose_depth(survey, top, into));

    // Everything that will change or go is locked before anything is written.
    std::vector<DescriptorFile> children;
    for (const std::string& child : top.children) {
        children.push_back(TRY(read_descriptor(open, child, OpenMode::write)));
    }
    auto chain = TRY(Chain::open(vmdk_environment(runtime), open, path, {allowed, depth + 1}));
    for (const DescriptorFile& child : children)
        TRY(check_parent(*chain->top().descriptor(), child));
    catch_interrupts();
    ProgressLine line(runtime, "merging " + printable(base_name(path)));
    const Result<> merged = chain->merge_into(depth, [&](uint64_t done, uint64_t total) {
        line.update(done, total);
        return check_interrupts();
    });
    const Result<> closed = chain->close();
    TRY(merged);
    TRY(closed);
    const std::string target = chain->links()[depth]->descriptor()->path();
    const uint32_t cid = chain->links()[depth]->descriptor()->descriptor().cid();
    for (DescriptorFile& child : children) TRY(point_at(child, target, cid));
    const std::vector<std::string> spent = files_above(*chain, depth);
    chain = nullptr;
    for (const std::string& file : spent) TRY(TRY(places.locate(file)).remove());
    print(fmt::format("{} now holds the disk; use it in place of {}\n", printable(target),
                      printable(base_name(path))));
    return {};
}

Result<> run_vmdk_mend(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const OpenFile open = vmdk_opener(places);
    DescriptorFile child = TRY(read_descriptor(open, arguments.text("DELTA"), OpenMode::write));
    const std::string name = printable(child.path());
    const uint32_t old_cid = child.descriptor().parent_cid();
    if (!child.descriptor().is_delta())
        return fail(Code::invalid, "{} is a base disk, and has no parent", name);
    const std::string path = arguments.has("--parent")
                                 ? path_from(folder_of(child.path()), arguments.text("--parent"))
                                 : TRY(find_parent(open, child, arguments.all("--allow")));
    TRY(check_descent({canonical(child.path())}, canonical(path)));
    const uint32_t cid = TRY(read_descriptor(open, path)).descriptor().cid();
    TRY(point_at(child, path, cid));
    print(fmt::format("{}: the parent is {}, and parentCID is {:08x}; it was {:08x}\n", name,
                      printable(path), cid, old_cid));
    return {};
}

}  // namespace vmfs::tool::chains
