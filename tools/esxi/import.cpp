// SPDX-License-Identifier: GPL-2.0-or-later
// vmfsctl import: walks the source's folders, and surveys and imports each by itself.
#include "access/vmware.h"
#include "base/text.h"
#include "commands.h"
#include "importer.h"
#include "report.h"

namespace vmfs::tool {
namespace {

Result<SourceStore> open_source(Places& places, const Arguments& arguments,
                                const std::string& lun) {
    const LunAddress address = TRY(anchored(TRY(places.address(lun))));
    // A delta names its parent by this text, and QEMU logs in with nothing else.
    if (arguments.has("--instant") && !address.login.chap.user.empty() &&
        address.password_secret.empty()) {
        return fail(Code::invalid,
                    "QEMU will need the CHAP password of {}; add password-secret=ID to that LUN's "
                    "options, and give QEMU a secret with that ID",
                    address.name());
    }
    auto volume = vmware_volume_of(*TRY(places.datastore(lun)));
    if (!volume) {
        return fail(Code::invalid, "{} is not a VMware volume; use 'vmfsctl cp' for its files",
                    address.name());
    }
    return SourceStore{address.text(), std::move(volume), address.read_held};
}

// The folder that the user has named, or that of the .vmx that they have named.
Result<SourceFile> open_sources(Places& places, const Arguments& arguments, Sources& sources) {
    const UrlParts url = TRY(split_url(arguments.text("SOURCE")));
    const SourceStore& first = sources.add(TRY(open_source(places, arguments, url.lun)));
    for (const std::string& lun : arguments.all("--datastore")) {
        sources.add(TRY(open_source(places, arguments, lun)));
    }
    const SourceFile named = TRY(sources.at(join_url(first.lun, url.path)));
    if (TRY(named.stat()).type == esxi::FileType::directory) return named;
    if (describes_vm(named.path)) return named.folder();
    return fail(Code::not_directory, "{} is not a VM's folder; use 'vmfsctl cp' for one file",
                printable(named.path));
}

// After these, the next folder would fare no better.
bool ends_the_import(const Error& error) {
    return error.code == Code::no_space || error.code == Code::unreachable ||
           error.code == Code::timed_out || error.code == Code::device_lost;
}

Result<> run_import(Runtime& runtime, const Arguments& arguments) {
    Places places(runtime, arguments);
    Sources sources;
    const SourceFile root = TRY(open_sources(places, arguments, sources));
    Place target = TRY(places.locate(arguments.text("DEST")));
    if (arguments.text("DEST").ends_with('/') && root.path != "/") {
        target = target.child(root.path.substr(root.path.rfind('/') + 1));
    }
    const Destination destination = TRY(Destination::at(runtime, target));
    const auto mode = arguments.has("--instant") ? ImportMode::instant : ImportMode::full;
    Importer importer(runtime, destination, mode, arguments.has("--verify"));
    ImportReport report(destination, mode, arguments.has("--json"));

    std::vector<SourceFile> waiting{root};
    const auto import_folder = [&](const SourceFile& folder) -> Result<> {
        const FolderContents contents = TRY(read_folder(folder));
        waiting.insert(waiting.end(), contents.folders.rbegin(), contents.folders.rend());
        FolderPlan plan = TRY(survey_folder(sources, root, folder, contents.files, mode));
        TRY(importer.carry_out(plan));
        report.add_folder(std::move(plan));
        return {};
    };
    while (!waiting.empty()) {
        const SourceFile folder = std::move(waiting.back());
        waiting.pop_back();
        const Result<> outcome = import_folder(folder);
        if (outcome) continue;
        report.add_problem(outcome.error().about("cannot import " + printable(folder.path)));
        if (ends_the_import(outcome.error())) break;
    }
    if (mode == ImportMode::instant && report.is_empty()) {
        return fail(Code::not_found, "there is no .vmx file in or below {}", printable(root.path));
    }
    return report.finish(importer.copied_bytes());
}

const bool import_added = add_command({
    .name = "import",
    .summary = "Move a VM, or all of a VMware datastore, and print QEMU's arguments for it",
    .example = "vmfsctl import --instant 'vmfs:OLD-LUN#/web1' 'vmfs:NEW-LUN#/web1'",
    .parameters = with_lun_options({
        {Parameter::Kind::operand, "SOURCE", "The URL of a VM's folder, or of a datastore's root"},
        {Parameter::Kind::operand, "DEST",
         "The URL or local path for its contents; with a last slash, for the folder itself"},
        {Parameter::Kind::flag, "--instant",
         "Copy no disk: put a delta over each, for block-stream to fill while the VM runs"},
        {Parameter::Kind::flag, "--verify", "Read each copy back, and compare it with its source"},
        {Parameter::Kind::option, "--datastore",
         "The LUN of another datastore that has some of the disks; may be repeated"},
        {Parameter::Kind::flag, "--json", "Print JSON"},
    }),
    .run = run_import,
});

}  // namespace
}  // namespace vmfs::tool
