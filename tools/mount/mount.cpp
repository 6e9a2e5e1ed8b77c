// SPDX-License-Identifier: GPL-2.0-or-later
// vmfsctl mount.
#include "base/sync.h"
#include "base/text.h"
#include "commands.h"
#include "operations.h"
#include "places.h"

namespace vmfs::tool {
namespace {

Result<> run_mount(Runtime& runtime, const Arguments& arguments) {
    const std::string folder = arguments.text("FOLDER");
    if (TRY(Place(runtime, folder).stat()).kind != EntryStatus::Kind::directory) {
        return fail(Code::not_directory, "{} is not a directory", printable(folder));
    }
    const auto loop = runtime.start_loop("vmfs-mount");
    Places places(runtime, arguments);
    places.settings.lun.io_timeout = guest_io_timeout;
    const auto datastore = TRY(places.datastore(arguments.text("LUN")));
    MountState state{*datastore, {runtime, *loop, *datastore}};

    std::string program = "vmfsctl";
    std::string options = "-osubtype=vmfs,fsname=vmfsctl";
    if (datastore->own() == nullptr || arguments.has("--read-only")) options += ",ro";
    std::array words{program.data(), options.data()};
    fuse_args settings = FUSE_ARGS_INIT(static_cast<int>(words.size()), words.data());
    const fuse_operations operations = mount_operations();
    const std::unique_ptr<fuse, void (*)(fuse*)> session(
        fuse_new(&settings, &operations, sizeof(operations), &state), fuse_destroy);
    fuse_opt_free_args(&settings);
    if (!session || fuse_set_signal_handlers(fuse_get_session(session.get())) != 0) {
        return fail(Code::io, "libfuse could not start");
    }
    const Finally restore([&] { fuse_remove_signal_handlers(fuse_get_session(session.get())); });
    if (fuse_mount(session.get(), folder.c_str()) != 0) {
        return fail(Code::denied, "cannot mount on {}; it takes /dev/fuse and the package fuse3",
                    printable(folder));
    }
    // This holds up the main loop, which has no other work: signals must reach this thread.
    const int ended_by = fuse_loop_mt(session.get(), 0);
    fuse_unmount(session.get());
    if (ended_by < 0) return fail_errno(-ended_by, "the mount has failed");
    return {};
}

const bool mount_added = add_command({
    .name = "mount",
    .summary = "Show a volume as a folder, until it is unmounted or this is interrupted",
    .example = "vmfsctl mount iscsi://san1/iqn.2001-05.com.example:vms/0 /mnt/vms &",
    .parameters = with_lun_options({
        {Parameter::Kind::operand, "LUN", "The volume's LUN, ours or VMware's"},
        {Parameter::Kind::operand, "FOLDER", "Where it is to appear"},
        {Parameter::Kind::flag, "--read-only", "Refuse changes, as on a VMware volume"},
    }),
    .run = run_mount,
});

}  // namespace
}  // namespace vmfs::tool
