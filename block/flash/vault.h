// SPDX-License-Identifier: GPL-2.0-or-later
// The vault: what every host may know about a cached disk. Only the holder of the disk's
// lock changes it. While it is dirty, the disk is stale and one of its copies must be replayed.
#pragma once

#include <optional>

#include "flash/codec.h"

namespace vmfs::flash {

enum class Policy { uncached, write_through, write_back };
std::string_view name_of(Policy policy);

inline constexpr unsigned most_peers = 8;
inline constexpr size_t most_layers = 64;
inline constexpr size_t most_vault_bytes = 6144;

// One image of a backing chain.
struct Layer {
    std::string format;  // "raw", "qcow2", "vmdk" or "vmdk-chain"
    std::string volume;  // a UUID; empty for a local file
    std::string lun;     // as the owner reaches that volume, without credentials
    std::string path;

    [[nodiscard]] std::string url() const;
    bool operator==(const Layer&) const = default;
};

// How another program opens the disk below the cache.
struct Recipe {
    std::string vault_file;     // empty if the vault is a note of the first layer's file
    std::vector<Layer> layers;  // the top one first
    bool complete = false;      // if not, only a QEMU that was given the disk can replay
    uint64_t disk =
        0;  // never stored; if set, the vault is looked for by this ID should it have moved

    [[nodiscard]] Recipe seeking(uint64_t id) const { return {vault_file, layers, complete, id}; }
    // For messages.
    [[nodiscard]] std::string name() const;
    // The vault's file, or its volume's UUID. Another one means that the vault was copied or moved.
    [[nodiscard]] std::string vault_store() const;
    [[nodiscard]] bool has_same_top(const Recipe& other) const;
    [[nodiscard]] bool has_same_vault(const Recipe& other) const;
    void encode(Encoder& to) const;
    static Recipe decode(Decoder& from);
    bool operator==(const Recipe&) const = default;
};

// A log file on some host's flash.
struct Copy {
    uint64_t id = 0;
    std::string host;
    std::string folder;
    std::string address;  // of the daemon that serves that folder, if known

    // "/mnt/flash/00c0ffee12345678.log on host kvm1"
    [[nodiscard]] std::string text() const;
    bool operator==(const Copy&) const = default;
};

// "00c0ffee12345678.log"
std::string log_name(uint64_t copy);

// One spell of write-back.
struct Generation {
    uint64_t disk = 0;    // random; drawn anew when the vault is found in another place
    uint64_t number = 0;  // goes up with each spell
    uint64_t token = 0;   // random; in every record of the spell

    bool operator==(const Generation&) const = default;
};

// What a disk is, whatever it is called.
struct Identity {
    std::string device;      // of its top image's file or LUN; empty if unknown
    uint64_t offset = 0;     // where in that image the disk starts
    bool is_waived = false;  // the user has said that the next disk to be opened is this one

    // An unknown device is neither the same as another nor known to differ.
    [[nodiscard]] bool is_other_device(const Identity& other) const {
        return !device.empty() && !other.device.empty() && device != other.device;
    }
    bool operator==(const Identity&) const = default;
};

struct Vault {
    Generation generation;
    Policy policy = Policy::uncached;  // write_back means dirty
    uint64_t checkpoint = 0;           // the disk durably has every write up to this serial
    uint64_t dirty_bytes = 0;          // when the vault was last written
    uint64_t dirty_limit = 0;
    uint64_t disk_size = 0;
    uint64_t lock_stamp = 0;  // the owner's hold on the disk's lock
    bool awaited = false;     // a QEMU has handed the lock over, and waits for a replay
    // A replay has begun at the checkpoint, and may have put old data over new beyond it.
    bool rewound = false;
    Copy owner;
    std::vector<Copy> peers;
    Recipe recipe;
    std::optional<Identity> identity;  // the first release neither writes nor keeps it

    [[nodiscard]] bool dirty() const { return policy == Policy::write_back; }
    // The owner's, and then the peers'.
    [[nodiscard]] std::vector<Copy> copies() const;
    // For an opener without the cache; empty unless dirty.
    [[nodiscard]] std::string warning() const;

    [[nodiscard]] Blob encode() const;
    static Result<Vault> decode(ConstBytes bytes);
    bool operator==(const Vault&) const = default;
};

// What a vault says about the records in a log of this generation.
enum class Standing {
    needed,    // the disk lacks them
    obsolete,  // the disk has them, or newer data
    foreign,   // this is not their disk, or the disk has been set back to an earlier time
};
Standing standing_of(const Generation& log, const std::optional<Vault>& vault);
// For the user, of a foreign log with this recipe.
std::string why_foreign(const Recipe& recipe, const std::optional<Vault>& vault);

}  // namespace vmfs::flash
