// SPDX-License-Identifier: GPL-2.0-or-later
#include "survey.h"

#include <set>

#include "vmdk/lineage.h"

namespace vmfs::tool::chains {
namespace {

using namespace vmdk;

class Surveyor {
public:
    Surveyor(Runtime& runtime, Places& places, const SurveyOptions& options, Survey& survey)
        : runtime_(runtime), open_(vmdk_opener(places)), options_(options), survey_(survey) {}

    // Adds a link and its ancestors.
    void add(std::string path) {
        while (!path.empty() && !survey_.links.contains(path)) {
            SurveyedLink& link = survey_.links[path] = {path};
            note(link, examine(link));
            path = link.parent;
        }
    }

    [[nodiscard]] bool is_named(const std::string& path) const { return named_.contains(path); }

    void join_up() {
        for (auto& [path, link] : survey_.links) {
            std::vector<std::string> above;
            for (std::string next = path; !next.empty(); next = survey_.links.at(next).parent) {
                const Result<> descent = check_descent(above, next);
                above.push_back(next);
                if (descent) continue;
                // A loop is cut at its first member, so that every link is in some tree.
                if (next == path || descent.error().code == Code::too_large) note(link, descent);
                if (next == path) link.parent.clear();
                break;
            }
            if (!link.parent.empty()) survey_.links.at(link.parent).children.push_back(path);
        }
    }

private:
    static void note(SurveyedLink& link, const Result<>& outcome) {
        if (failed_with(outcome, Code::locked)) {
            link.in_use = true;
        } else if (!outcome) {
            link.problems.push_back(outcome.error().message);
        }
    }

    Result<> examine(SurveyedLink& link) {
        const DescriptorFile file = TRY(read_descriptor(open_, link.path));
        link.descriptor = file.descriptor();
        const auto name = [&](const std::string& relative) {
            const std::string path = canonical(folder_of(link.path) + relative);
            if (path != link.path) named_.insert(path);
        };
        for (const ExtentLine& extent : file.descriptor().extents()) {
            if (!file.embedded()) std::for_each(extent.file.begin(), extent.file.end(), name);
        }
        if (const auto tracking = file.descriptor().get("changeTrackPath")) name(*tracking);
        note(link, examine_extents(link));
        if (!file.descriptor().is_delta()) return {};
        link.parent = canonical(TRY(find_parent(open_, file, options_.allowed)));
        return check_parent(TRY(read_descriptor(open_, link.parent)), file);
    }

    Result<> examine_extents(SurveyedLink& link) {
        const auto opened =
            TRY(open_link(vmdk_environment(runtime_), open_, link.path, OpenMode::read,
                          options_.allowed, std::make_shared<TableCache>()));
        if (!options_.check_tables) return {};
        for (std::string& message : TRY(opened->check(Repair::no)).messages) {
            link.problems.push_back(std::move(message));
        }
        return {};
    }

    Runtime& runtime_;
    const OpenFile open_;
    const SurveyOptions& options_;
    Survey& survey_;
    std::set<std::string> named_;
};

}  // namespace

std::string Survey::short_name(const std::string& path) const {
    return path.starts_with(folder) ? path.substr(folder.size()) : path;
}

Result<Survey> survey_folder(Runtime& runtime, Places& places, const std::string& folder,
                             const SurveyOptions& options) {
    Survey survey{canonical(folder)};
    if (!survey.folder.ends_with('/')) survey.folder += '/';
    Surveyor surveyor(runtime, places, options, survey);
    const std::vector<EntryStatus> entries = TRY(TRY(places.locate(survey.folder)).list());
    // A guest can make its flat file look like anything, so files that are named like
    // extents are read last, and only if no descriptor claims them.
    for (const bool extents : {false, true}) {
        for (const EntryStatus& entry : entries) {
            const std::string path = canonical(survey.folder + entry.name);
            if (entry.kind != EntryStatus::Kind::file ||
                !lower_case(entry.name).ends_with(".vmdk") ||
                descriptor_beside(entry.name).has_value() != extents || surveyor.is_named(path)) {
                continue;
            }
            const auto owner = survey.links.find(descriptor_beside(path).value_or(""));
            if (owner != survey.links.end() && !owner->second.descriptor) continue;
            if (extents &&
                failed_with(read_descriptor(vmdk_opener(places), path), Code::unformatted)) {
                survey.strays.push_back(path);
            } else {
                surveyor.add(path);
            }
        }
    }
    std::erase_if(survey.links, [&](const auto& entry) {
        const auto is_child = [&](const auto& other) { return other.second.parent == entry.first; };
        return !entry.second.descriptor && surveyor.is_named(entry.first) &&
               std::none_of(survey.links.begin(), survey.links.end(), is_child);
    });
    surveyor.join_up();
    return survey;
}

}  // namespace vmfs::tool::chains
