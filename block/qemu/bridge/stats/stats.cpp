// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/stats/stats.h"

#include <unistd.h>

#include "base/local_file.h"
#include "qemu/bridge/qemu_runtime.h"
#include "stats/bars.h"
#include "stats/disk.h"
#include "stats/json.h"

using namespace vmfs;
using namespace vmfs::stats;

struct VmfsStats : Disk {
    using Disk::Disk;
};

static_assert(sizeof(Ticket) <= sizeof(VmfsStatsTicket));
static_assert(alignof(Ticket) <= alignof(VmfsStatsTicket));
static_assert(VMFS_STATS_READ == index_of(Kind::read) &&
              VMFS_STATS_WRITE == index_of(Kind::write) &&
              VMFS_STATS_FLUSH == index_of(Kind::flush) &&
              VMFS_STATS_DISCARD == index_of(Kind::discard) &&
              VMFS_STATS_ZERO_WRITE == index_of(Kind::zero_write));

namespace {

char* copy_for_c(const std::string& text) {
    char* copy = strdup(text.c_str());
    INVARIANT(copy != nullptr);
    return copy;
}

char* error_for_c(const Result<>& result) {
    return result ? nullptr : copy_for_c(result.error().message);
}

Settings settings_from(const VmfsStatsSettings& settings) {
    return {settings.window, settings.history_interval_ms, settings.cache_block_size};
}

// All traces share one thread, which only hands writes to workers. It is never
// joined, so that a file on a dead disk cannot hold up the monitor or the exit.
Loop& trace_loop() {
    static Loop* const loop = qemu::runtime().start_loop("scsi-stats").release();
    return *loop;
}

Result<> begin_trace(Disk& disk, const std::string& path, uint64_t buffer_size, bool with_reset) {
    TRY(check_trace_buffer(buffer_size));
    TRY(disk.can_start_trace());
    auto file = TRY(LocalFile::open(qemu::runtime(), path, LocalFile::Mode::create));
    disk.start_trace(trace_loop(), {std::move(file), path, buffer_size}, with_reset);
    return {};
}

}  // namespace

VmfsStatsSettings vmfs_stats_default_settings() {
    const Settings defaults;
    return {defaults.window, defaults.history_interval_ms, defaults.cache_block_size};
}

char* vmfs_stats_check_settings(const VmfsStatsSettings* settings) {
    return error_for_c(settings_from(*settings).check());
}

VmfsStats* vmfs_stats_new(const char* node_name, uint64_t handle,
                          const VmfsStatsSettings* settings) {
    return new VmfsStats(qemu::runtime(), {node_name, static_cast<uint64_t>(getpid()), handle},
                         settings_from(*settings));
}

void vmfs_stats_free(VmfsStats* stats) {
    delete stats;
}

void vmfs_stats_begin(VmfsStats* stats, VmfsStatsTicket* ticket, VmfsStatsKind kind,
                      uint64_t offset, uint64_t bytes) {
    stats->begin(*new (ticket) Ticket, {static_cast<Kind>(kind), offset, bytes});
}

bool vmfs_stats_begin_cdb(VmfsStats* stats, VmfsStatsTicket* ticket, const uint8_t* cdb,
                          size_t cdb_size, uint64_t bytes) {
    const auto command = decode_cdb({cdb, cdb_size}, bytes);
    if (command) stats->begin(*new (ticket) Ticket, *command);
    return command.has_value();
}

void vmfs_stats_end(VmfsStats* stats, VmfsStatsTicket* ticket, int ret) {
    stats->end(*std::launder(reinterpret_cast<Ticket*>(ticket)), ret < 0 ? -ret : 0);
}

void vmfs_stats_start(VmfsStats* stats) {
    stats->start();
}

void vmfs_stats_stop(VmfsStats* stats) {
    stats->stop();
}

void vmfs_stats_reset(VmfsStats* stats) {
    stats->reset();
}

char* vmfs_stats_start_trace(VmfsStats* stats, const char* path, const uint64_t* buffer_size,
                             bool with_reset) {
    const uint64_t size = buffer_size != nullptr ? *buffer_size : TraceTarget::default_buffer;
    return error_for_c(begin_trace(*stats, path, size, with_reset));
}

void vmfs_stats_stop_trace(VmfsStats* stats) {
    stats->stop_trace();
}

char* vmfs_stats_json(VmfsStats* stats) {
    return copy_for_c(to_json_text(stats->snapshot()));
}

char* vmfs_stats_bars(VmfsStats* stats, const char* group) {
    if (std::ranges::find(group_names, std::string_view(group)) == group_names.end())
        return nullptr;
    return copy_for_c(draw_bars(stats->snapshot(), group));
}
