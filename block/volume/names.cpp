// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/names.h"

#include "base/safety.h"
#include "volume/file_trim.h"
#include "volume/notes.h"
#include "volume/recovery.h"

namespace vmfs {
namespace {

// A name can pass to another file between a look-up and the lock. That is tried again.
constexpr int most_races = 100;

Failure no_such(const VolumePath& path) {
    return fail(Code::not_found, "{}: no such file or directory", path.text());
}

Failure name_changed() {
    return fail(Code::cancelled, "the name keeps changing hands");
}

Result<> despite_races(Mount& mount, const std::function<Result<>()>& attempt) {
    for (int round = 1;; round++) {
        auto result = attempt();
        if (!failed_with(result, Code::cancelled) || round == most_races) return result;
        TRY(mount.disk.lun().lease().not_revoked());
        RARE("a name changes hands before its lock is taken");
    }
}

Result<std::optional<DirectoryEntry>> find_in(Mount& mount, FileId directory,
                                              std::string_view name) {
    std::optional<DirectoryEntry> found;
    TRY(run_transaction(mount, [&](Transaction& transaction) -> Result<> {
        found = TRY(TRY(Directory::guard(transaction, directory)).find(name));
        return {};
    }));
    return found;
}

Result<FileId> directory_at(Mount& mount, const VolumePath& path) {
    const DirectoryEntry entry = TRY(look_up(mount, path));
    if (entry.kind != FileKind::directory)
        return fail(Code::not_directory, "{} is not a directory", path.text());
    return entry.file;
}

// Locks on files for the length of one rename or delete.
class BriefLocks {
public:
    explicit BriefLocks(Mount& mount) : mount_(mount) {}
    BriefLocks(const BriefLocks&) = delete;
    BriefLocks& operator=(const BriefLocks&) = delete;
    ~BriefLocks() {
        // A failure has already cost the member its slot.
        for (const auto& [file, held] : held_) (void)mount_.file_locks->release(held);
    }

    // In order of address, since others wait for these locks.
    Result<> take(const std::map<FileId, VolumePath>& files) {
        for (const auto& [file, path] : files) {
            auto held = mount_.file_locks->acquire(
                {file, path.text(), LockMode::exclusive, LockPurpose::tidy});
            if (failed_with(held, Code::not_found)) return name_changed();
            held_.emplace(file, TRY(std::move(held)));
            const auto notes = read_notes(mount_, file);
            if (notes) TRY(refuse_stale(path.text(), warning_in(*notes)));
        }
        return {};
    }

    [[nodiscard]] const HeldLock& of(FileId file) const { return held_.at(file); }

private:
    Mount& mount_;
    std::map<FileId, HeldLock> held_;
};

Result<> expect_entry(Directory& directory, std::string_view name,
                      const std::optional<DirectoryEntry>& expected) {
    const auto found = TRY(directory.find(name));
    if (found.has_value() != expected.has_value() || (found && found->file != expected->file))
        return name_changed();
    return {};
}

Result<> unlink_held(Directory& directory, std::string_view name, const HeldLock& held) {
    Node node = TRY(Node::adopt(directory.node.transaction(), held));
    if (node.descriptor.kind == FileKind::directory && node.descriptor.size > 0) {
        return fail(Code::not_empty, "the directory is not empty");
    }
    node.descriptor.flags |= Descriptor::unlinked;
    node.save();
    return directory.erase(name);
}

// The name is gone already, so damage here is no reason to fail.
Result<> free_unlinked(Mount& mount, const HeldLock& held, const VolumePath& path) {
    auto freed = tidy_file(mount, held);
    if (!freed) mount.recovery->put_off_deleting(held.file);
    if (!failed_with(freed, Code::corrupt)) return freed;
    mount.notify(fmt::format(
        "{} was damaged; 'vmfsctl check --repair' returns the rest of its space", path.text()));
    return {};
}

// Where a new name goes, and the file that has it now.
struct Destination {
    FileId directory;
    std::optional<DirectoryEntry> displaced;
};

Result<Destination> find_destination(Mount& mount, const VolumePath& path, IfExists if_exists) {
    if (path.is_root()) return fail(Code::exists, "/ already exists");
    Destination destination{TRY(directory_at(mount, path.parent()))};
    destination.displaced =
        TRY(about(path.text(), find_in(mount, destination.directory, path.last())));
    if (destination.displaced && if_exists == IfExists::fail)
        return fail(Code::exists, "{} already exists", path.text());
    if (destination.displaced && destination.displaced->kind == FileKind::directory) {
        return fail(Code::is_directory, "{} is a directory", path.text());
    }
    return destination;
}

// Returns false if it only made room.
Result<bool> put_name(Directory& directory, const DirectoryEntry& entry,
                      const Destination& destination, const BriefLocks& locks) {
    TRY(expect_entry(directory, entry.name, destination.displaced));
    if (destination.displaced) {
        TRY(unlink_held(directory, entry.name, locks.of(destination.displaced->file)));
    } else if (!TRY(directory.make_room(entry.name))) {
        return false;
    }
    TRY(directory.insert(entry));
    return true;
}

// Guarding every ancestor keeps two renames from making a loop between them.
Result<> move_directory(Transaction& transaction, FileId moved, Node& new_parent) {
    Node ancestor = new_parent;
    for (size_t depth = 0; ancestor.address() != transaction.mount().layout().superblock.root;
         depth++) {
        if (ancestor.address() == moved.address)
            return fail(Code::invalid, "a directory cannot move into itself");
        if (depth == longest_path)
            return fail(Code::corrupt, "directories form a loop; run 'vmfsctl check'");
        const VolumeOffset parent = ancestor.descriptor.parent;
        TRY(ancestor.layout().seat_of(Resource::descriptor, parent));
        const auto found = TRY(ancestor.disk().read<Descriptor>(ancestor.disk().after(parent, 1)));
        ancestor = TRY(Node::guard(transaction, {parent, found.serial}));
    }
    Node node = TRY(Node::guard(transaction, moved));
    node.descriptor.parent = new_parent.address();
    node.save();
    return {};
}

Result<> rename_once(Mount& mount, const VolumePath& from, const VolumePath& to,
                     IfExists if_exists) {
    const FileId source = TRY(directory_at(mount, from.parent()));
    const auto entry = TRY(about(from.text(), find_in(mount, source, from.last())));
    if (!entry) return no_such(from);
    if (from.names() == to.names()) return {};
    const bool is_directory = entry->kind == FileKind::directory;
    const Destination destination =
        TRY(find_destination(mount, to, is_directory ? IfExists::fail : if_exists));

    std::map<FileId, VolumePath> files;
    if (!is_directory) files.emplace(entry->file, from);
    if (destination.displaced) files.emplace(destination.displaced->file, to);
    BriefLocks locks(mount);
    TRY(locks.take(files));
    TRY(about(
        from.text(), run_until_done(mount, [&](Transaction& transaction) -> Result<bool> {
            Directory target = TRY(Directory::guard(transaction, destination.directory));
            std::optional<Directory> other;
            if (source != destination.directory) other = TRY(Directory::guard(transaction, source));
            Directory& origin = other ? *other : target;
            TRY(expect_entry(origin, from.last(), entry));
            if (!TRY(put_name(target, {to.last(), entry->file, entry->kind}, destination, locks)))
                return false;
            TRY(origin.erase(from.last()));
            if (is_directory && other) TRY(move_directory(transaction, entry->file, target.node));
            return true;
        })));
    return destination.displaced ? free_unlinked(mount, locks.of(destination.displaced->file), to)
                                 : Result<>();
}

Result<> remove_once(Mount& mount, const VolumePath& path) {
    const FileId parent = TRY(directory_at(mount, path.parent()));
    const auto entry = TRY(about(path.text(), find_in(mount, parent, path.last())));
    if (!entry) return no_such(path);
    BriefLocks locks(mount);
    auto locked = locks.take({{entry->file, path}});
    if (failed_with(locked, Code::corrupt)) {
        // A file too damaged to lock can still lose its name, unless somebody has it open.
        const auto lock = mount.disk.read<DiskLock>(entry->file.address);
        if (lock && lock->mode != LockMode::free) return locked;
        mount.notify(
            fmt::format("{} was damaged; 'vmfsctl check --repair' returns its space", path.text()));
    } else if (!locked) {
        return locked;
    }
    TRY(about(path.text(), run_transaction(mount, [&](Transaction& transaction) -> Result<> {
                  Directory directory = TRY(Directory::guard(transaction, parent));
                  TRY(expect_entry(directory, path.last(), entry));
                  return locked ? unlink_held(directory, path.last(), locks.of(entry->file))
                                : directory.erase(path.last());
              })));
    return locked ? free_unlinked(mount, locks.of(entry->file), path) : Result<>();
}

}  // namespace

Result<> run_until_done(Mount& mount, const std::function<Result<bool>(Transaction&)>& body) {
    bool done = false;
    while (!done) {
        TRY(run_transaction(mount, [&](Transaction& transaction) -> Result<> {
            done = TRY(body(transaction));
            return {};
        }));
    }
    return {};
}

Result<DirectoryEntry> look_up(Mount& mount, const VolumePath& path) {
    const VolumeOffset root = mount.layout().superblock.root;
    const auto descriptor = TRY(about("/", mount.disk.read<Descriptor>(mount.disk.after(root, 1))));
    DirectoryEntry entry{"/", {root, descriptor.serial}, FileKind::directory};
    for (size_t depth = 0; depth < path.names().size(); depth++) {
        if (entry.kind != FileKind::directory) {
            return fail(Code::not_directory, "{} is not a directory", path.first(depth).text());
        }
        const auto found =
            TRY(about(path.first(depth).text(), find_in(mount, entry.file, path.names()[depth])));
        if (!found) return no_such(path.first(depth + 1));
        entry = *found;
    }
    return entry;
}

Result<std::vector<DirectoryEntry>> list_directory(Mount& mount, const VolumePath& path) {
    const FileId directory = TRY(directory_at(mount, path));
    std::vector<DirectoryEntry> entries;
    TRY(about(path.text(), run_transaction(mount, [&](Transaction& transaction) -> Result<> {
                  entries = TRY(TRY(Directory::guard(transaction, directory)).list());
                  return {};
              })));
    return entries;
}

Result<HeldLock> lock_file(Mount& mount, const VolumePath& path, LockRequest request) {
    request.path = path.text();
    HeldLock held;
    TRY(despite_races(mount, [&]() -> Result<> {
        const DirectoryEntry entry = TRY(look_up(mount, path));
        if (entry.kind == FileKind::directory)
            return fail(Code::is_directory, "{} is a directory", request.path);
        request.file = entry.file;
        auto acquired = mount.file_locks->acquire(request);
        if (failed_with(acquired, Code::not_found)) return name_changed();
        held = TRY(std::move(acquired));
        return {};
    }));
    return held;
}

Result<> make_directory(Mount& mount, const VolumePath& path, const Ownership& owner) {
    const FileId parent = TRY(find_destination(mount, path, IfExists::fail)).directory;
    TRY(mount.join());
    return about(
        path.text(), run_until_done(mount, [&](Transaction& transaction) -> Result<bool> {
            Directory directory = TRY(Directory::guard(transaction, parent));
            if (TRY(directory.find(path.last()))) return fail(Code::exists, "it already exists");
            if (!TRY(directory.make_room(path.last()))) return false;
            const VolumeOffset address = TRY(allocate_descriptor(transaction));
            if (!address) return false;
            Descriptor descriptor = new_descriptor(mount.runtime, FileKind::directory, owner);
            descriptor.parent = parent.address;
            TRY(directory.insert({path.last(), Node::create(transaction, address, descriptor).id(),
                                  FileKind::directory}));
            return true;
        }));
}

Result<> edit_directory(Mount& mount, const VolumePath& path, const AttributeEdit& edit) {
    const FileId id = TRY(directory_at(mount, path));
    TRY(mount.join());
    return about(path.text(), run_transaction(mount, [&](Transaction& transaction) -> Result<> {
                     Node node = TRY(Directory::guard(transaction, id)).node;
                     node.descriptor.changed = mount.runtime.wall_clock();
                     edit(node.descriptor.owner, node.descriptor.modified);
                     node.save();
                     return {};
                 }));
}

Result<> make_directories(Mount& mount, const VolumePath& path, const Ownership& owner) {
    for (size_t depth = 1; depth <= path.names().size(); depth++) {
        auto made = make_directory(mount, path.first(depth), owner);
        if (!failed_with(made, Code::exists)) TRY(std::move(made));
    }
    TRY(directory_at(mount, path));
    return {};
}

Result<> check_destination(Mount& mount, const VolumePath& path, IfExists if_exists) {
    return despite_races(mount, [&]() -> Result<> {
        const Destination destination = TRY(find_destination(mount, path, if_exists));
        return destination.displaced ? BriefLocks(mount).take({{destination.displaced->file, path}})
                                     : Result<>();
    });
}

Result<HeldLock> create_nameless(Mount& mount, const Ownership& owner) {
    TRY(mount.join());
    while (true) {
        Ledger::Pin pin;
        FileId file;
        TRY(run_until_done(mount, [&](Transaction& transaction) -> Result<bool> {
            const VolumeOffset address = TRY(allocate_descriptor(transaction));
            if (!address) return false;
            pin = TRY(mount.ledger().pin(address));
            Descriptor descriptor = new_descriptor(mount.runtime, FileKind::file, owner);
            descriptor.flags = Descriptor::unlinked;
            file = Node::create(transaction, address, descriptor).id();
            return true;
        }));
        // An old entry in a dead member's ledger can get it cleaned up before it is locked.
        auto held = mount.file_locks->acquire({.file = file, .path = "a new file", .is_new = true});
        if (!failed_with(held, Code::not_found)) return held;
        RARE("a new file is cleaned up before it is locked");
    }
}

Result<> link_file(Mount& mount, const HeldLock& held, const VolumePath& path, IfExists if_exists) {
    return despite_races(mount, [&]() -> Result<> {
        const Destination destination = TRY(find_destination(mount, path, if_exists));
        BriefLocks locks(mount);
        if (destination.displaced) TRY(locks.take({{destination.displaced->file, path}}));
        TRY(about(path.text(), run_until_done(mount, [&](Transaction& transaction) -> Result<bool> {
                      Directory directory =
                          TRY(Directory::guard(transaction, destination.directory));
                      if (!TRY(put_name(directory, {path.last(), held.file}, destination, locks)))
                          return false;
                      Node node = TRY(Node::adopt(transaction, held));
                      node.descriptor.flags &= ~Descriptor::unlinked;
                      node.save();
                      return true;
                  })));
        return destination.displaced
                   ? free_unlinked(mount, locks.of(destination.displaced->file), path)
                   : Result<>();
    });
}

Result<> unlink_file(Mount& mount, const HeldLock& held, const VolumePath& path) {
    const FileId parent = TRY(directory_at(mount, path.parent()));
    return about(
        path.text(), run_transaction(mount, [&](Transaction& transaction) -> Result<> {
            Directory directory = TRY(Directory::guard(transaction, parent));
            TRY(expect_entry(directory, path.last(), DirectoryEntry{path.last(), held.file}));
            return unlink_held(directory, path.last(), held);
        }));
}

Result<> remove_name(Mount& mount, const VolumePath& path) {
    if (path.is_root()) return fail(Code::invalid, "/ cannot be removed");
    return despite_races(mount, [&] { return remove_once(mount, path); });
}

Result<> rename_atomically(Mount& mount, const VolumePath& from, const VolumePath& to,
                           IfExists if_exists) {
    if (from.is_root()) return fail(Code::invalid, "/ cannot be renamed");
    TRY(mount.join());
    return despite_races(mount, [&] { return rename_once(mount, from, to, if_exists); });
}

}  // namespace vmfs
