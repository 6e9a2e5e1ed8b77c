// SPDX-License-Identifier: GPL-2.0-or-later
// The daemon of one folder. It keeps other hosts' replicas, serves logs for replay and blocks for
// remote reads, and sees to every log in the folder that has lost its writer.
#pragma once

#include <map>
#include <set>

#include "base/sync.h"
#include "flash/wire.h"

namespace vmfs::flash {

// The daemon's own way to the disks.
class Disks {
public:
    virtual ~Disks() = default;
    // Without the lock. Fails for a disk that this host cannot reach, or may not.
    virtual Result<std::optional<Vault>> read_vault(const Recipe& recipe) = 0;
    // Fails if an image of the disk's chain is out of this host's reach, or forbidden to it.
    virtual Result<> check_images(const Recipe& /*recipe*/) { return {}; }
    // Takes the lock and replays. Fails if somebody else has it.
    virtual Result<> replay(const Vault& vault) = 0;
};

struct ServerSettings {
    std::string host;
    uint64_t replica_size = 32 * GiB;  // of all replicas together
    unsigned most_replicas = 256;
    Duration tick = 1s;
    std::function<void(const std::string&)> log = [](const std::string&) {};
};

class PeerServer {
public:
    PeerServer(Runtime& runtime, ServerSettings settings, Folder& folder, Disks& disks);

    // Each needs a task, on any loop, and returns when its work is over or after stop().
    void serve(const std::shared_ptr<Stream>& stream);
    void watch();
    void stop();

private:
    class Session;
    struct Attachment {
        std::shared_ptr<Stream> stream;
        std::optional<Label> label;  // of a replica that is being written
        // Until then its writer counts as alive. The session owns it.
        const std::atomic<Instant>* alive_until = nullptr;
    };
    // What the watcher remembers of a log.
    struct Watched {
        bool busy = false;
        unsigned idle_looks = 0;
        std::string said;
    };

    Result<> attach(uint64_t copy, Attachment attachment);
    void detach(uint64_t copy);
    Result<> check_reach(const Label& label);
    Result<> check_room(uint64_t size);
    void look_at(uint64_t copy, bool in_use, bool is_lent, Watched& watched);
    Result<> look_after(uint64_t copy, bool is_lent, unsigned idle_looks);
    Result<> remove_unused(uint64_t copy);

    Runtime& runtime_;
    const ServerSettings settings_;
    Folder& folder_;
    Disks& disks_;

    std::mutex mutex_;  // guards the rest
    Condition changed_;
    std::map<uint64_t, Attachment> attached_;
    std::set<std::shared_ptr<Stream>> streams_;
    std::map<uint64_t, Watched> watched_;
    bool stopping_ = false;
};

}  // namespace vmfs::flash
