// SPDX-License-Identifier: GPL-2.0-or-later
// The answer to query-vmfs-cluster. qapi/vmfs-cluster.json describes each field.
#include <nlohmann/json.hpp>

#include "qemu/bridge/cluster/node.h"

namespace vmfs::qemu {
namespace {

using nlohmann::json;

json volume_report(Volume& volume) {
    const Superblock& superblock = volume.layout().superblock;
    json report{
        {"uuid", text_of(superblock.uuid)},
        {"label", superblock.label},
        {"locking", name_of(superblock.locking)},
        {"fencing", name_of(superblock.fencing)},
        {"heartbeat-ms", superblock.heartbeat_ms},
        {"total-bytes", volume.layout().file(Resource::file_block).resource_count * block_size}};
    if (const auto space = volume.space(Wait::glance)) report["free-bytes"] = space->free_bytes;
    return report;
}

json lease_report(Member& member, Lun& lun) {
    const MemberStatus status = member.status();
    json report{{"state", name_of(status.state)},
                {"slot", member.tenure().slot},
                {"generation", member.tenure().generation},
                {"remaining-ms", std::max(lun.lease().expiry() - lun.runtime().now(), 0ns) / 1ms},
                {"renewals", status.renewals},
                {"lapses", status.lapses},
                {"longest-renewal-ms", status.longest_renewal / 1ms}};
    if (!status.reason.empty()) report["reason"] = status.reason;
    return report;
}

// The part that all of a volume's nodes share.
json member_report(Volume& volume) {
    json report{{"volume", volume_report(volume)}};
    if (volume.member() != nullptr) report["lease"] = lease_report(*volume.member(), volume.lun());
    for (const PathStatus& path : volume.lun().paths().status()) {
        report["paths"].push_back({{"portal", path.name}, {"state", name_of(path.state)}});
        if (!path.problem.empty()) report["paths"].back()["problem"] = path.problem;
    }
    for (const TroubleRecord& record : volume.lun().retries().records()) {
        report["retries"].push_back({{"class", name_of(record.trouble)},
                                     {"retries", record.retries},
                                     {"average-us", record.average / 1us}});
    }
    const VolumeCounters& counters = volume.counters();
    report["counters"] = {{"reads", counters.reads.load()},
                          {"writes", counters.writes.load()},
                          {"first-writes", counters.first_writes.load()},
                          {"flushes", counters.flushes.load()},
                          {"mapping-misses", counters.mapping_misses.load()},
                          {"mapping-cache-bytes", volume.mapping_cache_bytes()},
                          {"transactions", counters.transactions.load()},
                          {"lock-conflicts", counters.lock_conflicts.load()},
                          {"takeovers", counters.takeovers.load()}};
    return report;
}

}  // namespace
}  // namespace vmfs::qemu

char* vmfs_nodes_report(VmfsNode* const* nodes, const char* const* node_names, size_t count) {
    using namespace vmfs;
    std::map<Volume*, nlohmann::json> members;
    auto list = nlohmann::json::array();
    for (size_t index = 0; index < count; index++) {
        VmfsNode& node = nodes[index]->current();
        nlohmann::json entry{
            {"node-name", node_names[index]},
            {"lun", node.address.name()},
            {"path", node.path},
            {"size", node.store->size().value_or(0)},
            {"lock", name_of(node.file != nullptr ? node.file->lock_mode() : LockMode::free)}};
        if (Volume* volume = node.datastore->own()) {
            if (!members.contains(volume)) members[volume] = qemu::member_report(*volume);
            entry.update(members[volume]);
            entry["provision"] = name_of(node.file->provision());
        }
        list.push_back(std::move(entry));
    }
    return strdup(list.dump(-1, ' ', true, nlohmann::json::error_handler_t::replace).c_str());
}
