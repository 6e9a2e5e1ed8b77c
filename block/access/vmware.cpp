// SPDX-License-Identifier: GPL-2.0-or-later
#include "access/vmware.h"

#include <algorithm>

#include "base/sync.h"
#include "base/text.h"
#include "esxi/block_device.h"
#include "lun/lun_store.h"

namespace vmfs {
namespace {

std::vector<std::string> describe_hosts(const std::vector<esxi::Host>& hosts) {
    std::vector<std::string> lines;
    lines.reserve(hosts.size());
    for (const esxi::Host& host : hosts) {
        lines.push_back(name_of(host) + (host.liveness == esxi::Liveness::dead ? ", dead" : "") +
                        (host.journal_waiting == true ? ", with changes in its journal" : ""));
    }
    return lines;
}

EntryStatus::Kind kind_of(esxi::FileType type) {
    if (type == esxi::FileType::directory) return EntryStatus::Kind::directory;
    if (type == esxi::FileType::link) return EntryStatus::Kind::link;
    return type == esxi::FileType::raw_device_map ? EntryStatus::Kind::other
                                                  : EntryStatus::Kind::file;
}

EntryStatus vmware_entry(std::string name, const esxi::FileStatus& file) {
    constexpr int64_t second = 1'000'000'000;
    EntryStatus entry{std::move(name),
                      kind_of(file.type),
                      file.size,
                      file.allocated,
                      {file.user, file.group, file.permissions},
                      file.modified * second,
                      file.changed * second};
    entry.more = {{"descriptor", uint64_t{file.address}},
                  {"vmware-type", std::string(name_of(file.type))},
                  {"unwritten-bytes", file.unwritten},
                  {"lock", std::string(name_of(file.lock))},
                  {"holders", describe_hosts(file.holders)}};
    if (!file.target.empty()) entry.more.emplace_back("target", file.target);
    return entry;
}

class VmwareDatastore final : public Datastore {
public:
    VmwareDatastore(Runtime& runtime, std::shared_ptr<Loop> loop,
                    std::shared_ptr<esxi::Volume> volume, std::vector<std::shared_ptr<Lun>> luns,
                    bool read_held)
        : runtime_(runtime),
          loop_(std::move(loop)),
          volume_(std::move(volume)),
          luns_(std::move(luns)),
          read_held_(read_held) {}

    [[nodiscard]] const std::shared_ptr<esxi::Volume>& volume() const { return volume_; }

    Volume* own() override { return nullptr; }
    Result<Volume*> writable(std::string_view subject) override {
        return esxi::refuse_write(printable(subject));
    }

    Result<Facts> info() override {
        const esxi::VolumeInfo& info = volume_->info();
        const auto hosts = TRY(on_loop([&] { return volume_->hosts(esxi::Volume::Watch::no); }));
        std::vector<std::string> parts;
        parts.reserve(info.parts.size());
        for (const esxi::Part& part : info.parts) {
            parts.push_back(part.partition == 0
                                ? part.device
                                : fmt::format("{}, partition {}", part.device, part.partition));
        }
        Facts facts{{"format", fmt::format("vmware-vmfs{}", info.version)},
                    {"version", uint64_t{info.version}},
                    {"minor-version", uint64_t{info.minor_version}},
                    {"uuid", info.uuid},
                    {"label", info.label},
                    {"read-only", true},
                    {"flags", uint64_t{info.flags}},
                    {"block-size", info.block_size},
                    {"sub-block-size", info.sub_block_size},
                    {"total-bytes", info.size}};
        // The files can be read without it, so damage here must not hide the rest.
        if (const auto free = on_loop([&] { return volume_->free_bytes(); })) {
            facts.emplace_back("free-bytes", *free);
        } else {
            facts.emplace_back("free-unknown-because", free.error().message);
        }
        facts.emplace_back("luns", parts);
        facts.emplace_back("hosts", describe_hosts(hosts));
        return facts;
    }

    Result<EntryStatus> stat(const std::string& path) override {
        const std::string whole = path.substr(0, path.find_last_not_of('/') + 1);
        return vmware_entry(whole.substr(whole.rfind('/') + 1),
                            TRY(on_loop([&] { return volume_->stat(path); })));
    }

    Result<std::vector<EntryStatus>> list(const std::string& path) override {
        std::vector<EntryStatus> entries;
        for (const esxi::Entry& entry : TRY(on_loop([&] { return volume_->list(path); }))) {
            entries.push_back(entry.status ? vmware_entry(entry.name, *entry.status)
                                           : EntryStatus{.name = entry.name,
                                                         .damage = entry.status.error().message});
        }
        std::ranges::sort(entries, {}, &EntryStatus::name);
        return entries;
    }

    Result<std::unique_ptr<ByteStore>> open_for_reading(const std::string& path) override {
        return on_loop([&] { return volume_->open_file(path, {.force = read_held_}); });
    }

private:
    // The caller may be a plain thread, which can do no I/O.
    std::vector<Lun*> luns() override {
        std::vector<Lun*> all;
        all.reserve(luns_.size());
        for (const auto& lun : luns_) all.push_back(lun.get());
        return all;
    }
    Loop& loop() override { return *loop_; }

    template <typename Function>
    auto on_loop(Function job) -> decltype(job()) {
        return run_on(runtime_, *loop_, std::move(job));
    }

    Runtime& runtime_;
    const std::shared_ptr<Loop> loop_;
    const std::shared_ptr<esxi::Volume> volume_;
    const std::vector<std::shared_ptr<Lun>> luns_;
    const bool read_held_;
};

// A LUN of a span logs in as the first does, unless it says otherwise.
Result<LunAddress> span_member(const LunAddress& first, const std::string& text) {
    LunAddress member = TRY(parse_lun(text));
    if (!member.span.empty() || member.read_held) {
        return fail(Code::invalid, "{}: only the first LUN takes span and read-held",
                    member.name());
    }
    if (!member.password_secret.empty() && member.password_secret != first.password_secret) {
        return fail(Code::invalid, "{}: the LUNs of a span share one password", member.name());
    }
    const std::string user = member.login.chap.user;
    member.take_chap_of(first);
    if (!user.empty()) member.login.chap.user = user;
    if (member.login.initiator.empty()) member.login.initiator = first.login.initiator;
    return member;
}

Result<esxi::Device> open_device(Runtime& runtime, const std::shared_ptr<Loop>& loop,
                                 const LunAddress& address, const DatastoreSettings& settings,
                                 std::vector<std::shared_ptr<Lun>>& luns) {
    if (esxi::is_block_device(address.file)) return esxi::open_block_device(runtime, address.file);
    // A reservation here is an ESXi host's, in the middle of its work.
    LunSettings patient = settings.lun;
    patient.may_break_reservations = false;
    auto lun = TRY(open_lun(runtime, address, patient, false));
    lun->paths().health().on_change(settings.on_path);
    const auto delete_before_loop = [loop](Lun* owned) { delete owned; };
    luns.emplace_back(lun.release(), delete_before_loop);
    return esxi::Device{address.name(), std::make_shared<LunStore>(luns.back())};
}

Result<std::shared_ptr<esxi::Volume>> open_span(Runtime& runtime, const std::shared_ptr<Loop>& loop,
                                                const LunAddress& address,
                                                const DatastoreSettings& settings,
                                                std::vector<std::shared_ptr<Lun>>& luns) {
    std::vector<esxi::Device> devices{TRY(open_device(runtime, loop, address, settings, luns))};
    for (const std::string& text : address.span) {
        devices.push_back(
            TRY(open_device(runtime, loop, TRY(span_member(address, text)), settings, luns)));
    }
    return esxi::Volume::open(runtime, devices);
}

// The files of a long chain share their connections, and one bound on cached pointers.
class OpenVmwareDatastores {
public:
    std::shared_ptr<Datastore> find(const std::string& key) {
        const std::lock_guard lock(mutex_);
        std::erase_if(datastores_, [](const auto& entry) { return entry.second.expired(); });
        const auto found = datastores_.find(key);
        return found == datastores_.end() ? nullptr : found->second.lock();
    }
    void add(const std::string& key, const std::shared_ptr<Datastore>& datastore) {
        const std::lock_guard lock(mutex_);
        datastores_[key] = datastore;
    }

private:
    std::mutex mutex_;
    std::map<std::string, std::weak_ptr<Datastore>> datastores_;
};

}  // namespace

Result<std::shared_ptr<Datastore>> open_vmware(Runtime& runtime, Connection& connection,
                                               const LunAddress& address,
                                               const DatastoreSettings& settings) {
    const bool recognised = TRY(run_on(runtime, *connection.loop, [&] {
        const std::shared_ptr<Lun> borrowed(std::shared_ptr<Lun>(), connection.lun.get());
        return esxi::recognise({address.name(), std::make_shared<LunStore>(borrowed)});
    }));
    if (!recognised) return nullptr;

    static OpenVmwareDatastores open_ones;
    const LunInfo& lun = connection.lun->info();
    const std::string key = fmt::format("{} {} {} {}", static_cast<void*>(&runtime), lun.device_id,
                                        lun.size, address.text());
    if (auto known = open_ones.find(key)) return known;

    // That LUN was opened to be written to, so it is not kept.
    connection.lun.reset();
    const std::shared_ptr<Loop> loop = std::move(connection.loop);
    std::vector<std::shared_ptr<Lun>> luns;
    auto volume = TRY(
        run_on(runtime, *loop, [&] { return open_span(runtime, loop, address, settings, luns); }));
    auto datastore = std::make_shared<VmwareDatastore>(runtime, loop, std::move(volume),
                                                       std::move(luns), address.read_held);
    open_ones.add(key, datastore);
    return datastore;
}

std::shared_ptr<esxi::Volume> vmware_volume_of(Datastore& datastore) {
    const auto* vmware = dynamic_cast<VmwareDatastore*>(&datastore);
    return vmware == nullptr ? nullptr : vmware->volume();
}

}  // namespace vmfs
