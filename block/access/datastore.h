// SPDX-License-Identifier: GPL-2.0-or-later
// A LUN's volume, whether ours or VMware's, for the driver and for vmfsctl.
// Methods work from any task or thread; the I/O of open files needs a task.
#pragma once

#include <variant>

#include "lun/opening.h"
#include "volume/volume.h"

namespace vmfs {

// Named values for a report. The names are those of the JSON.
using Fact = std::variant<uint64_t, bool, std::string, std::vector<std::string>>;
using Facts = std::vector<std::pair<std::string, Fact>>;

struct EntryStatus {
    enum class Kind { file, directory, link, other };

    std::string name;
    Kind kind = Kind::file;
    uint64_t size = 0;
    uint64_t allocated = 0;
    Ownership owner = {};
    int64_t modified = 0;  // nanoseconds since 1970
    int64_t changed = 0;
    Facts more = {};
    std::string damage = {};  // if set, only the name is known
};

class Datastore {
public:
    virtual ~Datastore() = default;

    // Null for VMware's.
    virtual Volume* own() = 0;
    // The volume, or for VMware's the refusal to change `subject`.
    virtual Result<Volume*> writable(std::string_view subject) = 0;

    // Always has "format", "uuid" and "label".
    virtual Result<Facts> info() = 0;
    // What takes a walk of the metadata to learn: of one file, or with no path of the volume.
    virtual Result<Facts> usage(const std::optional<std::string>& /*path*/) { return Facts(); }
    virtual Result<EntryStatus> stat(const std::string& path) = 0;
    virtual Result<std::vector<EntryStatus>> list(const std::string& path) = 0;
    // Takes a shared lock, on our volumes. The datastore must outlive the file.
    virtual Result<std::unique_ptr<ByteStore>> open_for_reading(const std::string& path) = 0;

    // How its first LUN is reached now. Null for a block device.
    std::shared_ptr<const LunAddress> address();
    // For all its LUNs and all its users, while requests run or wait. See change_address().
    Result<> change_address(const LunAddress& next);
    void set_io_timeout(Duration timeout);

protected:
    // Those that follow no other, with the first one first.
    virtual std::vector<Lun*> luns() = 0;
    virtual Loop& loop() = 0;
};

struct DatastoreSettings {
    LunSettings lun;
    VolumeSettings volume;
    std::function<void(const PathStatus&)> on_path = {};
    bool accept_backup_header = false;  // for check
    // Then it cannot be meant to be VMware's, so a reservation that keeps it from being read is
    // broken.
    bool is_for_writing = false;
    bool fails_in_outage = false;  // within seconds, even if the volume is open already
};

// A LUN, and the loop that opened it. Calls that come from a plain
// thread, and so can do no I/O, run there.
struct Connection {
    std::unique_ptr<Loop> loop;
    std::unique_ptr<Lun> lun;  // destroyed first
};

// Lets all the files that a process opens on one volume share one member.
class DatastorePool {
public:
    explicit DatastorePool(Runtime& runtime) : runtime_(runtime) {}

    // A member that has lost its slot is not given out again.
    Result<std::shared_ptr<Datastore>> open(const LunAddress& address,
                                            const DatastoreSettings& settings);

private:
    // What all who have opened a volume have given as `span`.
    struct NamedLuns {
        std::mutex mutex;
        std::vector<std::string> texts;
    };

    std::shared_ptr<NamedLuns> named_luns(const std::string& key, const LunAddress& address);
    std::shared_ptr<Datastore> find(const std::string& key);
    Result<std::shared_ptr<Datastore>> find_without_login(const LunAddress& address,
                                                          const DatastoreSettings& settings);
    Result<std::shared_ptr<Datastore>> log_in(const LunAddress& address,
                                              const DatastoreSettings& settings);

    Runtime& runtime_;
    std::mutex mutex_;
    std::map<std::string, std::weak_ptr<Datastore>> volumes_;
    std::map<std::string, std::weak_ptr<NamedLuns>> named_luns_;
};

// In own_datastore.cpp.
std::shared_ptr<Datastore> make_own_datastore(std::unique_ptr<Volume> volume);
Facts layout_facts(const Layout& layout);

// In vmware.cpp. Returns null, and leaves `connection` alone, if the LUN is not VMware's.
Result<std::shared_ptr<Datastore>> open_vmware(Runtime& runtime, Connection& connection,
                                               const LunAddress& address,
                                               const DatastoreSettings& settings);

}  // namespace vmfs
