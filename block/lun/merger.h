// SPDX-License-Identifier: GPL-2.0-or-later
// Makes one command of neighbouring reads, or writes, that arrive together. A target spends more
// on a short request's command than on its data.
//
// Only a request that begins where the last one ended, among many in flight, waits for
// company, and only until its loop's next turn. Any loop may use it.
#pragma once

#include "lun/lun.h"

namespace vmfs {

class Merger {
public:
    explicit Merger(Lun& lun) : lun_(lun) {}

    // As Lun's, within the I/O timeout.
    Result<> read(uint64_t offset, IoVector data) { return submit(reads_, offset, data); }
    Result<> write(uint64_t offset, IoVector data, Durability durability);

private:
    struct Batch;
    struct Stream {
        const Op op;
        std::atomic<uint64_t> next{0};  // where the last request ended
        std::atomic<unsigned> in_flight{0};
        std::shared_ptr<Batch> open = {};
    };

    Result<> submit(Stream& stream, uint64_t offset, IoVector data);
    std::shared_ptr<Batch> join(Stream& stream, uint64_t offset, IoVector data);
    void send(Stream& stream, Batch& batch);
    Result<> transfer(Op op, uint64_t offset, IoVector data);

    Lun& lun_;
    std::mutex mutex_;  // guards the open batches
    Stream reads_{Op::read};
    Stream writes_{Op::write};
};

}  // namespace vmfs
