// SPDX-License-Identifier: GPL-2.0-or-later
// What the flash cache needs from outside: a folder, a network, and the disk with its vault.
// The simulator replaces all three.
#pragma once

#include "base/runtime.h"
#include "base/store.h"
#include "flash/vault.h"

namespace vmfs::flash {

// Its files take whole blocks in aligned memory, and resize() reserves their space.
class Folder {
public:
    struct Entry {
        std::string name;
        uint64_t size = 0;
        bool in_use = false;  // somebody has it locked
    };
    enum class Access {
        peek,    // for reading, without the lock
        lock,    // fails with Code::locked if it is in use
        create,  // and lock
    };

    // How long take_turn() waits for others.
    static constexpr Duration turn_patience = 30s;

    virtual ~Folder() = default;

    [[nodiscard]] virtual const std::string& path() const = 0;
    virtual Result<std::vector<Entry>> list() = 0;
    virtual Result<std::shared_ptr<ByteStore>> open(const std::string& name, Access access) = 0;
    // Those who have it open can go on.
    virtual Result<> remove(const std::string& name) = 0;
    // Keeps others from making, growing or clearing away files, until the result dies.
    virtual Result<std::shared_ptr<void>> take_turn() = 0;
    // Whether that log lies in this very folder, or in one above or below it, under any name.
    virtual Result<bool> is_nested_with(const Copy& copy) = 0;
};

// An authenticated, private connection. One task may send while another receives.
class Stream {
public:
    virtual ~Stream() = default;

    // Each fails if nothing moves for `patience`.
    virtual Result<> send(ConstBytes head, ConstBytes body, Duration patience) = 0;
    virtual Result<> receive(Bytes bytes, Duration patience) = 0;
    // From any task. Ends both directions, and every wait.
    virtual void shut_down() = 0;
};

class Network {
public:
    virtual ~Network() = default;
    virtual Result<std::shared_ptr<Stream>> connect(const std::string& address,
                                                    Duration patience) = 0;
};

// The disk below the cache, whose lock this process holds while the cache is active.
class Home {
public:
    virtual ~Home() = default;

    virtual ByteStore& disk() = 0;
    virtual Result<std::optional<Vault>> read_vault() = 0;
    // Durable. If it fails, the vault may be either the old or the new one.
    virtual Result<> write_vault(const Vault& vault) = 0;
    virtual Result<Identity> identify() = 0;

    // The rest do no I/O, and never wait.
    virtual Recipe recipe() = 0;
    // Code::unreachable while the lock is in doubt, and Code::stale once it is lost.
    virtual Result<> check_lease() = 0;
    // Names this hold on the lock, or is 0 if others can write the disk without that lock.
    // follows() tells whether nobody held it since that one.
    virtual uint64_t lock_stamp() = 0;
    virtual bool follows(uint64_t stamp) = 0;
    // Brackets work that belongs to no request, and that a drain must wait for.
    virtual void begin_work() {}
    virtual void end_work() {}

    // Such work reaches the disk and the vault only inside this.
    virtual void visit(const Job& job) { job(); }
};

}  // namespace vmfs::flash
