// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/tree_walk.h"

#include "output.h"
#include "volume/mover.h"
#include "volume/reports.h"

namespace vmfs::tool {
namespace {

using EntryKind = EntryStatus::Kind;
using Visit = std::function<Result<>(const Place&, const EntryStatus&)>;

// Visits what is in a directory before the directory itself.
Result<> walk_up(const Place& place, const EntryStatus& status, const Visit& visit) {
    if (status.kind == EntryKind::directory) {
        for (const EntryStatus& entry : TRY(place.list()))
            TRY(walk_up(place.child(entry.name), entry, visit));
    }
    return visit(place, status);
}

// Half a running VM's folder is worse than all of it.
Result<> refuse_files_in_use(const Place& place, const EntryStatus& status) {
    return walk_up(place, status, [](const Place& each, const EntryStatus& entry) -> Result<> {
        if (entry.kind != EntryKind::file) return {};
        auto unused = TRY(each.datastore()->writable(each.path()))
                          ->check_replaceable(TRY(VolumePath::parse(each.path())));
        return failed_with(unused, Code::corrupt) ? Result<>() : unused;
    });
}

Provision provision_of(const EntryStatus& status) {
    const auto fact = std::ranges::find(status.more, "provision", &Facts::value_type::first);
    return provision_named(fact == status.more.end() ? "" : std::get<std::string>(fact->second));
}

Result<> copy_file(Runtime& runtime, const Place& from, const EntryStatus& status, const Place& to,
                   const CopyOptions& options) {
    const auto source = TRY(from.open_for_reading());
    const uint64_t size = TRY(source->size());
    ProgressLine line(runtime, from.name());
    const auto progress = [&](uint64_t done) {
        if (done < size) line.update(done, size);
        return check_interrupts();
    };
    const NewFile copy = TRY(to.create({size, options.provision.value_or(provision_of(status)),
                                        options.if_exists, status.owner.mode & 0777, progress}));
    Move move = options.move;
    move.length = size;
    move.is_blank = true;
    move.progress = progress;
    TRY(about(from.path(), move_data(runtime, *source, *copy.store, move)));
    if (options.keep_attributes)
        TRY(static_cast<File&>(*copy.store).set_attributes(status.owner, status.modified));
    return copy.publish();
}

Result<> copy_entry(Runtime& runtime, const Place& from, const EntryStatus& status, const Place& to,
                    const CopyOptions& options) {
    if (status.kind != EntryKind::directory) return copy_file(runtime, from, status, to, options);
    const auto entries = TRY(from.list());
    TRY(to.make_directory(options.if_exists == IfExists::replace));
    for (const EntryStatus& entry : entries) {
        TRY(copy_entry(runtime, from.child(entry.name), entry, to.child(entry.name), options));
    }
    return {};
}

}  // namespace

Result<> remove_tree(const Place& place) {
    const auto status = place.stat();
    if (!status || status->kind != EntryKind::directory) return place.remove();
    TRY(refuse_files_in_use(place, *status));
    return walk_up(place, *status,
                   [](const Place& each, const EntryStatus&) { return each.remove(); });
}

Result<> copy_tree(Runtime& runtime, const Place& source, const Place& destination,
                   const CopyOptions& options) {
    return copy_entry(runtime, source, TRY(source.stat()), destination, options);
}

Result<> move_tree(Runtime& runtime, const Place& source, const Place& destination,
                   IfExists if_exists) {
    const EntryStatus status = TRY(source.stat());
    TRY(refuse_files_in_use(source, status));
    std::map<std::string, std::shared_ptr<ByteStore>> readers;
    std::vector<Place> moved;
    TRY(walk_up(source, status, [&](const Place& each, const EntryStatus& entry) -> Result<> {
        if (entry.kind == EntryKind::file) {
            const auto& reader = readers[each.path()] = TRY(each.open_for_reading());
            if (static_cast<File&>(*reader).mapping() != nullptr) {
                return fail(
                    Code::unsupported,
                    "{} is a raw device mapping; delete it, and make it on the other volume",
                    each.path());
            }
        }
        moved.push_back(each);
        return {};
    }));
    TRY(copy_entry(runtime, source, status, destination,
                   {.if_exists = if_exists, .keep_attributes = true}));
    for (const Place& each : moved) {
        const auto reader = readers.find(each.path());
        TRY(reader == readers.end()
                ? each.remove()
                : static_cast<File&>(*reader->second).remove(TRY(VolumePath::parse(each.path()))));
    }
    return {};
}

}  // namespace vmfs::tool
