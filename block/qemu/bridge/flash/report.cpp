// SPDX-License-Identifier: GPL-2.0-or-later
// query-flash-cache.
#include "base/text.h"
#include "qemu/bridge/flash/node.h"

void flash_node_report(FlashNode* node, QDict* to) {
    using namespace vmfs;
    constexpr std::array states{"inactive", "running", "draining", "stuck"};
    const flash::Status status = node->cache->status();
    const flash::Counters& counters = status.counters;
    const auto put_text = [&](const std::string& key, std::string_view value) {
        flash_host_put_text(to, key.c_str(), printable(value).c_str());
    };
    put_text("policy", name_of(status.wanted));
    put_text("effective-policy", name_of(status.in_force));
    put_text("state", states.at(static_cast<size_t>(status.state)));
    if (!status.reason.empty()) put_text("reason", status.reason);
    if (!status.log.empty()) put_text("log", status.log);
    for (size_t index = 0; index < status.peers.size(); index++) {
        const flash::Copy& peer = status.peers[index];
        put_text(fmt::format("replicas.{}.address", index), peer.address);
        put_text(fmt::format("replicas.{}.host", index), peer.host);
        put_text(fmt::format("replicas.{}.dir", index), peer.folder);
    }
    flash_host_put_bool(to, "throttled", status.throttled);
    flash_host_put_bool(to, "remote-reads", status.borrowing);
    const std::initializer_list<std::pair<const char*, uint64_t>> numbers{
        {"peers", status.wanted_peers},
        {"generation", status.generation},
        {"size", status.size},
        {"cached-bytes", status.cached_bytes},
        {"index-bytes", status.index_bytes},
        {"dirty-bytes", status.dirty_bytes},
        {"dirty-writes", status.dirty_writes},
        {"destage-ms", status.time_to_destage / 1ms},
        {"delay-us", status.delay / 1us},
        {"counters.read-hits", counters.read_hits},
        {"counters.read-misses", counters.read_misses},
        {"counters.remote-hits", counters.remote_hits},
        {"counters.remote-misses", counters.remote_misses},
        {"counters.checksum-errors", counters.checksum_errors},
        {"counters.logged-writes", counters.logged_writes},
        {"counters.delayed-writes", counters.delayed_writes},
        {"counters.stalled-writes", counters.stalled_writes},
        {"counters.destaged-writes", counters.destaged_writes},
        {"counters.destaged-bytes", counters.destaged_bytes},
        {"counters.replayed-writes", counters.replayed_writes},
    };
    for (const auto& [key, value] : numbers) flash_host_put_number(to, key, value);
}
