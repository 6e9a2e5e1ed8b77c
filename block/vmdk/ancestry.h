// SPDX-License-Identifier: GPL-2.0-or-later
// All the links below one link, read as one disk. It remembers which of them owns
// each range, so a read costs the same however long the chain is.
#pragma once

#include "vmdk/link.h"

namespace vmfs::vmdk {

class Ancestry final : public ByteStore {
public:
    // `links` go from the nearest parent down. What none of them has comes from `rest`,
    // or is zeros if that is null. All must outlive the reads.
    Ancestry(Runtime& runtime, std::vector<Link*> links, ByteStore* rest,
             std::shared_ptr<TableCache> cache);

    Result<uint64_t> size() override;
    Result<> read(uint64_t offset, IoVector data) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> resize(uint64_t size) override;
    Result<> flush() override { return {}; }

private:
    // Bytes from `start` on in a window are in `source` at `at`, or zeros if it is null.
    struct Share {
        uint32_t start;
        uint32_t length;
        ByteStore* source;
        uint64_t at;
    };
    using Window = std::vector<Share>;

    Result<Window> survey(uint64_t start);
    Result<Share> find(uint64_t offset, uint64_t length);

    Runtime& runtime_;
    const std::vector<Link*> links_;
    ByteStore* const rest_;
    CacheShare windows_;
    const std::shared_ptr<std::atomic<uint64_t>> moves_;  // counted by the links
};

}  // namespace vmfs::vmdk
