// SPDX-License-Identifier: GPL-2.0-or-later
// The links in a folder, how they descend from each other, and what is wrong with them.
#pragma once

#include "files.h"

namespace vmfs::tool::chains {

struct SurveyedLink {
    std::string path;  // canonical
    std::optional<vmdk::Descriptor> descriptor;
    std::string parent;  // a path; empty for a base, and if the parent is lost
    std::vector<std::string> children;
    std::vector<std::string> problems;
    bool in_use = false;  // locked by a writer, so nothing else is known
};

struct Survey {
    std::string folder;                         // canonical, with its last slash
    std::map<std::string, SurveyedLink> links;  // with their ancestors in other folders
    std::vector<std::string> strays;            // extents that no descriptor names

    // Without the folder, if it is in it.
    [[nodiscard]] std::string short_name(const std::string& path) const;
};

struct SurveyOptions {
    std::vector<std::string> allowed;
    bool check_tables = false;
};

Result<Survey> survey_folder(Runtime& runtime, Places& places, const std::string& folder,
                             const SurveyOptions& options);

}  // namespace vmfs::tool::chains
