// SPDX-License-Identifier: GPL-2.0-or-later
// Files in memory behind a volatile cache, for tests and fuzzers.
#pragma once

#include <array>
#include <map>

#include "sim/simulator.h"
#include "vmdk/chain.h"

namespace vmfs::test {

class MemoryFolder {
public:
    // Its requests take random times, so tasks interleave.
    explicit MemoryFolder(Runtime& runtime) : runtime_(runtime) {}
    MemoryFolder(const MemoryFolder&) = delete;
    MemoryFolder& operator=(const MemoryFolder&) = delete;

    // For the core. A file that is opened to read refuses writes.
    [[nodiscard]] vmdk::OpenFile opener();

    void put(const std::string& path, std::string_view bytes);
    void patch(const std::string& path, uint64_t offset, std::string_view bytes);
    void cut(const std::string& path, uint64_t size);
    [[nodiscard]] std::string get(const std::string& path) const;

    // What a power cut now would leave: of each unflushed write, any of its sectors.
    [[nodiscard]] std::unique_ptr<MemoryFolder> after_crash(sim::Random& random) const;

    // Called before each change to a file, and each flush. A failure is the request's.
    std::function<Result<>()> before_change = [] { return Result<>(); };
    uint64_t reads = 0;
    uint64_t flushes = 0;

private:
    class Store;
    using Sector = std::array<uint8_t, vmdk::sector_size>;

    struct Change {
        uint64_t offset;
        std::optional<std::string> bytes;  // without any, `offset` is the new size
    };
    struct Image {
        uint64_t size = 0;
        std::map<uint64_t, std::shared_ptr<const Sector>> sectors;

        void apply(const Change& change);
        void read(uint64_t offset, Bytes bytes) const;
    };
    struct File {
        Image current;
        Image durable;
        std::deque<Change> pending;
        uint64_t flushed = 0;  // how many changes have left `pending`
    };

    Runtime& runtime_;
    std::map<std::string, File> files_;
};

}  // namespace vmfs::test
