// SPDX-License-Identifier: GPL-2.0-or-later
// The answers to the query commands. qapi/vmfs-cluster.json describes each field.
#include <nlohmann/json.hpp>

#include "qemu/bridge/cluster/node.h"

namespace vmfs::qemu {
namespace {

using nlohmann::json;

json volume_report(Volume& volume) {
    const Superblock& superblock = volume.layout().superblock;
    json report{{"uuid", text_of(superblock.uuid)},
                {"label", superblock.label},
                {"locking", name_of(superblock.locking)},
                {"fencing", name_of(superblock.fencing)},
                {"heartbeat-ms", superblock.heartbeat_ms},
                {"total-bytes", volume.layout().count_of(Resource::file_block) * block_size}};
    report["is-copy"] = volume.is_copy();
    for (size_t number = 0; number < volume.lun().part_count(); number++)
        report["luns"].push_back(volume.lun().part(number).name());
    // Counting takes too long for the monitor on a large volume.
    constexpr uint64_t most_counted = 4 * TiB;
    const auto recent = volume.recent_free_bytes();
    if (recent && report["total-bytes"].get<uint64_t>() > most_counted) {
        report["free-bytes"] = *recent;
    } else if (const auto space = volume.space(Wait::glance))
        report["free-bytes"] = space->free_bytes;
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
                          {"takeovers", counters.takeovers.load()},
                          {"array-zeroed-bytes", volume.offloads().zeroed_bytes.load()},
                          {"array-copied-bytes", volume.offloads().copied_bytes.load()},
                          {"unmapped-bytes", volume.offloads().unmapped_bytes.load()}};
    return report;
}

}  // namespace
}  // namespace vmfs::qemu

int vmfs_volume_usage(VmfsVolume* held, char** json, char** error) {
    using namespace vmfs;
    const std::unique_ptr<VmfsVolume> owned(held);
    const auto measure = [&]() -> Result<> {
        if (held->datastore->own() == nullptr)
            return fail(Code::unsupported, "{} is on a VMware volume", held->path);
        TRY(qemu::check_reachable(*held->datastore));
        Volume& volume = *held->datastore->own();
        const auto entry = [](uint64_t allocated, uint64_t provisioned, const auto& usage) {
            nlohmann::json bytes{{"provisioned-bytes", provisioned},
                                 {"allocated-bytes", allocated},
                                 {"shared-bytes", usage.shared}};
            if (usage.array_mapped) bytes["array-mapped-bytes"] = *usage.array_mapped;
            return bytes;
        };
        const FileStatus status = TRY(volume.stat(TRY(VolumePath::parse(held->path))));
        const Descriptor& file = *status.descriptor;
        const FileUsage own = TRY(volume.usage(status.file));
        const SpaceReport space = TRY(volume.space());
        const VolumeUsage all = TRY(volume.usage());
        const nlohmann::json report{
            {"file", entry(file.allocated(), file.size, own)},
            {"volume", entry(space.total_bytes - space.free_bytes, all.provisioned, all)}};
        *json = strdup(report.dump().c_str());
        return {};
    };
    return qemu::to_c(measure(), error);
}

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
