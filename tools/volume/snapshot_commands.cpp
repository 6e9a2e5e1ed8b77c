// SPDX-License-Identifier: GPL-2.0-or-later
// snapshot, revert, compact and diff.
#include <nlohmann/json.hpp>

#include "output.h"
#include "volume/block_list.h"
#include "volume/reports.h"

namespace vmfs::tool {
namespace {

// Two paths of one of our volumes.
struct PathPair {
    std::shared_ptr<Datastore> datastore;
    VolumePath first;
    VolumePath second;
};

Result<PathPair> locate_pair(Places& places, const std::string& first, const std::string& second) {
    const Place one = TRY(places.locate_url(first));
    const Place other = TRY(places.locate_url(second));
    if (one.datastore() != other.datastore() || one.datastore()->own() == nullptr) {
        return fail(Code::invalid,
                    "only files of one vmfs-cluster volume share blocks; between volumes, use cp");
    }
    return PathPair{one.datastore(), TRY(VolumePath::parse(one.path())),
                    TRY(VolumePath::parse(other.path()))};
}

Result<std::unique_ptr<File>> open_steady(Volume& volume, const VolumePath& path) {
    auto file = volume.open_file(path, volume.reading_mode());
    if (!failed_with(file, Code::locked) ||
        file.error().message.find(" is locked by ") == std::string::npos)
        return file;
    return fail(Code::locked,
                "{}; a running VM's disk is snapshotted over QMP, with vmfs-cluster-snapshot",
                file.error().message);
}

Result<> run_snapshot(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const PathPair paths =
        TRY(locate_pair(places, arguments.text("SOURCE"), arguments.text("DEST")));
    Volume& volume = *TRY(paths.datastore->writable(paths.second.text()));
    if (paths.first.names() == paths.second.names())
        return fail(Code::invalid, "{} cannot be a snapshot of itself", paths.first.text());
    const IfExists if_exists = arguments.has("-f,--force") ? IfExists::replace : IfExists::fail;
    const auto source = TRY(open_steady(volume, paths.first));
    const auto copy = TRY(volume.snapshot(*source, paths.second, if_exists));
    TRY(copy->link(paths.second, if_exists));
    return copy->close();
}

Result<> run_revert(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const PathPair paths =
        TRY(locate_pair(places, arguments.text("URL"), arguments.text("SNAPSHOT")));
    Volume& volume = *TRY(paths.datastore->writable(paths.first.text()));
    const auto file = TRY(volume.open_file(paths.first, LockMode::exclusive));
    TRY(volume.revert(*file, paths.second));
    return file->close();
}

Result<> run_compact(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto store = TRY(TRY(places.locate_url(arguments.text("URL"))).open_for_writing());
    File& file = static_cast<File&>(*store);
    const uint64_t freed = TRY(file.compact());
    TRY(file.close());
    print_facts({{"freed-bytes", freed}}, arguments);
    return {};
}

Result<> run_diff(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const PathPair paths = TRY(locate_pair(places, arguments.text("OLD"), arguments.text("NEW")));
    Volume& volume = *paths.datastore->own();
    const auto old_file = TRY(open_steady(volume, paths.first));
    const auto new_file = TRY(open_steady(volume, paths.second));
    const auto ranges =
        TRY(list_differences(runtime, *old_file, *new_file, !arguments.has("--quick")));
    if (!arguments.has("--json")) {
        for (const ByteRange& range : ranges)
            print(fmt::format("{} {}\n", range.offset, range.length));
        return {};
    }
    auto list = nlohmann::ordered_json::array();
    for (const ByteRange& range : ranges)
        list.push_back({{"offset", range.offset}, {"length", range.length}});
    print_json({{"old-size", TRY(old_file->size())},
                {"new-size", TRY(new_file->size())},
                {"ranges", list}});
    return {};
}

Parameter file_operand(std::string name, const std::string& help) {
    return {Parameter::Kind::operand, std::move(name), "The vmfs: URL of " + help};
}

const bool snapshot_added = add_command(
    {"snapshot", "Make a writable snapshot or clone of a file, which shares its blocks",
     "vmfsctl snapshot 'vmfs:/srv/vms.img#/template.raw' 'vmfs:/srv/vms.img#/vm2/disk.raw'",
     with_lun_options(
         {file_operand("SOURCE", "a file that nobody is writing"),
          file_operand("DEST", "the new file, on the same volume"),
          {Parameter::Kind::flag, "-f,--force", "Replace a file that is already there"}}),
     run_snapshot});

const bool revert_added = add_command(
    {"revert", "Give a file the contents of a snapshot, which stays",
     "vmfsctl revert 'vmfs:/srv/vms.img#/vm1/disk.raw' 'vmfs:/srv/vms.img#/vm1/monday.raw'",
     with_lun_options({file_operand("URL", "the file, whose present contents are lost"),
                       file_operand("SNAPSHOT", "any file of the same volume")}),
     run_revert});

const bool compact_added =
    add_command({"compact", "Free the blocks that a file kept only for snapshots that are gone",
                 "vmfsctl compact 'vmfs:/srv/vms.img#/vm1/disk.raw'",
                 with_lun_options({file_operand("URL", "a file that is not in use"), json_flag()}),
                 run_compact});

const bool diff_added = add_command(
    {"diff", "List the ranges in which two snapshots differ, as offset and length",
     "vmfsctl diff 'vmfs:/srv/vms.img#/vm1/monday.raw' 'vmfs:/srv/vms.img#/vm1/tuesday.raw'",
     with_lun_options(
         {file_operand("OLD", "one snapshot"),
          file_operand("NEW", "the other"),
          {Parameter::Kind::flag, "--quick", "Read no data, and list all that is not shared"},
          json_flag()}),
     run_diff});

}  // namespace
}  // namespace vmfs::tool
