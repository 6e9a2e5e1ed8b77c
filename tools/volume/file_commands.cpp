// SPDX-License-Identifier: GPL-2.0-or-later
// ls, stat, mkdir, create and rm.
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "output.h"
#include "volume/reports.h"
#include "volume/tree_walk.h"

namespace vmfs::tool {
namespace {

Parameter url_operand() {
    return {Parameter::Kind::operand, "URL", "vmfs:LUN#/path/in/volume"};
}

Facts entry_facts(const EntryStatus& entry) {
    if (!entry.damage.empty()) return {{"name", entry.name}, {"damage", entry.damage}};
    constexpr std::array kinds{"file", "directory", "link", "other"};
    Facts facts{{"name", entry.name},
                {"type", std::string(kinds.at(static_cast<size_t>(entry.kind)))},
                {"size", entry.size},
                {"allocated-bytes", entry.allocated},
                {"mode", uint64_t{entry.owner.mode}},
                {"uid", uint64_t{entry.owner.uid}},
                {"gid", uint64_t{entry.owner.gid}},
                {"modified-ns", static_cast<uint64_t>(std::max<int64_t>(entry.modified, 0))},
                {"changed-ns", static_cast<uint64_t>(std::max<int64_t>(entry.changed, 0))}};
    facts.insert(facts.end(), entry.more.begin(), entry.more.end());
    return facts;
}

std::vector<std::string> long_row(const EntryStatus& entry) {
    if (!entry.damage.empty()) return {"damaged", "", "", "", "", entry.name};
    std::string mode(1, "-dl?"[static_cast<size_t>(entry.kind)]);
    for (int bit = 8; bit >= 0; bit--)
        mode += (entry.owner.mode >> bit & 1) != 0 ? "xwr"[bit % 3] : '-';
    return {mode,
            fmt::format("{}:{}", entry.owner.uid, entry.owner.gid),
            human_size(entry.size),
            human_size(entry.allocated) + " used",
            human_time(entry.modified),
            entry.name};
}

Result<> run_ls(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const Place place = TRY(places.locate_url(arguments.text("URL")));
    std::vector entries{TRY(place.stat())};
    if (entries.front().kind == EntryStatus::Kind::directory) entries = TRY(place.list());
    std::ranges::sort(entries, {}, &EntryStatus::name);

    auto list = nlohmann::ordered_json::array();
    std::vector<std::vector<std::string>> rows;
    for (const EntryStatus& entry : entries) {
        if (arguments.has("--json")) {
            list.push_back(to_json(entry_facts(entry)));
        } else {
            rows.push_back(arguments.has("-l,--long") ? long_row(entry) : std::vector{entry.name});
        }
    }
    if (arguments.has("--json")) print_json(list);
    print_table(rows);
    return {};
}

Result<> run_stat(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const Place place = TRY(places.locate_url(arguments.text("URL")));
    Facts facts = entry_facts(TRY(place.stat()));
    if (!arguments.has("--brief"))
        std::ranges::copy(TRY(place.datastore()->usage(place.path())), std::back_inserter(facts));
    print_facts(facts, arguments);
    return {};
}

Result<> run_mkdir(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    return TRY(places.locate_url(arguments.text("URL")))
        .make_directory(arguments.has("-p,--parents"));
}

Result<> run_create(Runtime& runtime, const Arguments& arguments) {
    NewFileOptions options{TRY(parse_size(arguments.text("SIZE"))),
                           provision_named(arguments.text("--provision"))};
    Places places(runtime, arguments);
    const Place place = TRY(places.locate_url(arguments.text("URL")));
    catch_interrupts();
    ProgressLine line(runtime, "zeroing " + place.name());
    options.progress = [&](uint64_t done) {
        if (done < options.size) line.update(done, options.size);
        return check_interrupts();
    };
    return TRY(place.create(options)).publish();
}

Result<> run_rm(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const Place place = TRY(places.locate_url(arguments.text("URL")));
    return arguments.has("-r,--recursive") && place.path() != "/" ? remove_tree(place)
                                                                  : place.remove();
}

const bool ls_added = add_command(
    {"ls", "List a directory",
     "vmfsctl ls -l 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1'",
     with_lun_options({url_operand(),
                       {Parameter::Kind::flag, "-l,--long", "With owner, size, space and time"},
                       json_flag()}),
     run_ls});

const bool stat_added =
    add_command({"stat", "Show a file's size, space, owner and times",
                 "vmfsctl stat 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1/disk.raw'",
                 with_lun_options({url_operand(), brief_flag(), json_flag()}), run_stat});

const bool mkdir_added =
    add_command({"mkdir", "Make a directory",
                 "vmfsctl mkdir 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1'",
                 with_lun_options({url_operand(),
                                   {Parameter::Kind::flag, "-p,--parents",
                                    "Make those above it too; it may exist already"}}),
                 run_mkdir});

const bool create_added = add_command(
    {"create", "Make a file that reads as zeros",
     "vmfsctl create 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1/disk.raw' 40G",
     with_lun_options(
         {url_operand(),
          {Parameter::Kind::operand, "SIZE", "Bytes, or with k, M, G or T as in qemu-img"},
          provision_option()}),
     run_create});

const bool rm_added =
    add_command({"rm", "Delete a file that is not in use, or an empty directory",
                 "vmfsctl rm 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1/disk.raw'",
                 with_lun_options({url_operand(),
                                   {Parameter::Kind::flag, "-r,--recursive",
                                    "A directory with all that is in it"}}),
                 run_rm});

}  // namespace
}  // namespace vmfs::tool
