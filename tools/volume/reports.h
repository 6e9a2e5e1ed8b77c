// SPDX-License-Identifier: GPL-2.0-or-later
// Reports for people, or with --json for programs.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "commands.h"
#include "places.h"

namespace vmfs::tool {

Parameter json_flag();
Parameter brief_flag();
Parameter lun_operand();
Parameter provision_option();
// Thin for "".
Provision provision_named(std::string_view name);

nlohmann::ordered_json to_json(const Facts& facts);
void print_facts(const Facts& facts, const Arguments& arguments);

// Local time, to the second.
std::string human_time(int64_t nanoseconds);

// The volume on the command's LUN, which must be one of ours. The datastore keeps it open.
Result<std::shared_ptr<Datastore>> own_datastore(Places& places, const Arguments& arguments,
                                                 bool accept_backup_header = false);

}  // namespace vmfs::tool
