// SPDX-License-Identifier: GPL-2.0-or-later
// cp and mv.
#include <filesystem>

#include "output.h"
#include "volume/reports.h"
#include "volume/tree_walk.h"

namespace vmfs::tool {
namespace {

struct Transfer {
    Place source;
    Place destination;
    bool is_directory;
    IfExists if_exists;
};

std::string resolved_path(const Place& place) {
    std::error_code unknown;
    return place.datastore()
               ? place.path()
               : std::filesystem::weakly_canonical(std::filesystem::absolute(place.path()), unknown)
                     .string();
}

// As with cp and mv, a destination that is a directory gets the source inside it.
Result<Transfer> plan_transfer(Places& places, const Arguments& arguments) {
    const Place source = TRY(places.locate(arguments.text("SOURCE")));
    const bool is_directory = TRY(source.stat()).kind == EntryStatus::Kind::directory;
    Place destination = TRY(places.locate(arguments.text("DEST")));
    const auto there = destination.stat();
    if (there && there->kind == EntryStatus::Kind::directory) {
        destination = destination.child(source.name());
    } else if (arguments.text("DEST").ends_with('/') && !is_directory) {
        return fail(Code::not_directory, "{} is not a directory", destination.path());
    }
    if (source.datastore() == destination.datastore() &&
        (resolved_path(destination) + "/")
            .starts_with(source.path() == "/" ? "/" : resolved_path(source) + "/")) {
        return fail(Code::invalid, "{} cannot go onto itself, or into itself", source.path());
    }
    const bool force = arguments.has("-f,--force");
    if (!force && destination.stat())
        return fail(Code::exists, "{} already exists; --force replaces it", destination.path());
    return Transfer{source, destination, is_directory, force ? IfExists::replace : IfExists::fail};
}

Result<> run_cp(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const Transfer transfer = TRY(plan_transfer(places, arguments));
    if (transfer.is_directory && !arguments.has("-r,--recursive")) {
        return fail(Code::is_directory, "{} is a directory; -r copies it", transfer.source.path());
    }
    catch_interrupts();
    const Move policy{.skips_zeros = !arguments.has("--keep-zeros"),
                      .may_offload = !arguments.has("--no-offload"),
                      .depth = static_cast<unsigned>(TRY(arguments.number("--depth", 1, 32, 16)))};
    return copy_tree(
        runtime, transfer.source, transfer.destination,
        {provision_named(arguments.text("--provision")), transfer.if_exists, false, policy});
}

Result<> run_mv(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    const auto [source, destination, is_directory, if_exists] =
        TRY(plan_transfer(places, arguments));
    if (!source.datastore() || !destination.datastore()) {
        return fail(Code::invalid, "mv takes two vmfs: URLs; for a local path, use cp");
    }
    if (source.datastore() == destination.datastore()) return source.rename(destination, if_exists);
    TRY(source.datastore()->writable(source.path()));
    catch_interrupts();
    return move_tree(runtime, source, destination, if_exists);
}

std::vector<Parameter> transfer_parameters(const std::string& help, std::vector<Parameter> more) {
    more.insert(more.begin(),
                {{Parameter::Kind::operand, "SOURCE", help},
                 {Parameter::Kind::operand, "DEST", help},
                 {Parameter::Kind::flag, "-f,--force", "Replace a file that is already there"}});
    return with_lun_options(std::move(more));
}

const bool cp_added = add_command(
    {"cp", "Copy a file, keeping its holes",
     "vmfsctl cp disk.raw 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1/'",
     transfer_parameters(
         "A vmfs: URL or a local path",
         {{Parameter::Kind::flag, "-r,--recursive", "A directory with all that is in it"},
          provision_option(),
          {Parameter::Kind::flag, "--keep-zeros",
           "Write the zeros that it reads, instead of leaving holes"},
          {Parameter::Kind::flag, "--no-offload", "Do not ask the array to copy"},
          {Parameter::Kind::option, "--depth",
           "Requests of 1 MiB in flight, up to 32 (default: 16)"}}),
     run_cp});

const bool mv_added = add_command({"mv", "Rename atomically, or move to another volume",
                                   "vmfsctl mv 'vmfs:/srv/vms.img#/vm1' 'vmfs:/srv/vms.img#/web1'",
                                   transfer_parameters("A vmfs: URL", {}), run_mv});

}  // namespace
}  // namespace vmfs::tool
