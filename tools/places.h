// SPDX-License-Identifier: GPL-2.0-or-later
// Local paths and vmfs: URLs alike, for commands that take either.
#pragma once

#include "access/datastore.h"
#include "command_line.h"

namespace vmfs::tool {

// These parameters, and then those that say how to reach a LUN. Places needs them all.
std::vector<Parameter> with_lun_options(std::vector<Parameter> parameters);

// A file that gets its name only when it is complete. Without publish(), it is deleted.
struct NewFile {
    std::shared_ptr<ByteStore> store;
    std::function<Result<>()> publish;  // makes it durable too
};

struct NewFileOptions {
    uint64_t size = 0;
    Provision provision = Provision::thin;  // on a volume
    IfExists if_exists = IfExists::fail;
    uint32_t mode = 0666;                             // less the umask
    std::function<Result<>(uint64_t)> progress = {};  // of zeroing; stops it by failing
};

class Place {
public:
    // A local path.
    Place(Runtime& runtime, std::string path) : runtime_(&runtime), path_(std::move(path)) {}
    Place(Runtime& runtime, std::shared_ptr<Datastore> datastore, std::string lun, std::string path)
        : runtime_(&runtime),
          datastore_(std::move(datastore)),
          lun_(std::move(lun)),
          path_(std::move(path)) {}

    // Null for a local path.
    [[nodiscard]] const std::shared_ptr<Datastore>& datastore() const { return datastore_; }
    // The LUN's text with its options, and the path within it.
    [[nodiscard]] const std::string& lun() const { return lun_; }
    [[nodiscard]] const std::string& path() const { return path_; }
    // As a user would write it.
    [[nodiscard]] std::string text() const;
    [[nodiscard]] std::string name() const;
    [[nodiscard]] Place parent() const;
    // `relative` may have several names in it.
    [[nodiscard]] Place child(const std::string& relative) const;

    // A local link is followed.
    [[nodiscard]] Result<EntryStatus> stat() const;
    [[nodiscard]] Result<std::vector<EntryStatus>> list() const;

    // On our volumes, a reader shares the lock and a writer has it alone, until the store dies.
    [[nodiscard]] Result<std::shared_ptr<ByteStore>> open_for_reading() const;
    [[nodiscard]] Result<std::shared_ptr<ByteStore>> open_for_writing() const;
    [[nodiscard]] Result<NewFile> create(const NewFileOptions& options) const;

    // With `parents`, also those above it, and it may exist already.
    [[nodiscard]] Result<> make_directory(bool parents) const;
    // A file, or an empty directory.
    [[nodiscard]] Result<> remove() const;
    // Atomic. Both must be local, or on one volume.
    [[nodiscard]] Result<> rename(const Place& to, IfExists if_exists) const;

private:
    [[nodiscard]] Result<NewFile> create_local(const NewFileOptions& options) const;

    Runtime* runtime_;
    std::shared_ptr<Datastore> datastore_;
    std::string lun_;
    std::string path_;
};

// One for each run of a command. It must outlive its places.
class Places {
public:
    Places(Runtime& runtime, const Arguments& arguments)
        : runtime_(runtime), arguments_(arguments), pool_(runtime) {}

    // With the command's flags and password applied.
    [[nodiscard]] Result<LunAddress> address(const std::string& lun) const;
    [[nodiscard]] Result<Duration> io_timeout(Duration otherwise = LunSettings().io_timeout) const;
    Result<std::shared_ptr<Datastore>> datastore(const std::string& lun);

    // A URL, or else a local path.
    Result<Place> locate(const std::string& text);
    Result<Place> locate_url(const std::string& url);

    DatastoreSettings settings;  // for the volumes that are opened from now on

private:
    Runtime& runtime_;
    const Arguments& arguments_;
    DatastorePool pool_;
};

}  // namespace vmfs::tool
