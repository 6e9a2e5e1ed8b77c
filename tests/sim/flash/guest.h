// SPDX-License-Identifier: GPL-2.0-or-later
// A guest that sends random requests, and checks each answer against the model.
#pragma once

#include "sim/flash/site.h"

namespace vmfs::flash::sim {

class Guest {
public:
    Guest(Site& site, Vm& vm, unsigned depth, bool verbose);

    // Waits for its requests.
    void stop();
    // Another VM has the disk now, so none of its reads or flushes may succeed from now on.
    void supersede() { is_superseded_ = true; }
    [[nodiscard]] unsigned requests() const { return requests_; }
    [[nodiscard]] unsigned failures() const { return failures_; }

private:
    void work();
    Result<> change(size_t first, size_t count);
    Result<> look(size_t first, size_t count);
    Result<> flush();
    void say(std::string_view what, size_t first, size_t count, uint32_t value = 0) const;

    Site& site_;
    Vm& vm_;
    Random& random_;
    const bool verbose_;
    const bool is_aligned_;
    const uint64_t forced_one_in_;
    const uint64_t read_percent_;
    const Duration think_time_;
    size_t stream_at_ = 0;
    unsigned running_;
    unsigned requests_ = 0;
    unsigned failures_ = 0;
    bool is_stopping_ = false;
    bool is_superseded_ = false;
};

// The whole disk, through the cache.
Result<Sectors> read_disk(Site& site, Vm& vm);

}  // namespace vmfs::flash::sim
