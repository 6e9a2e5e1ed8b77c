// SPDX-License-Identifier: GPL-2.0-or-later
#include "access/datastore.h"

#include "volume/signatures.h"

namespace vmfs {
namespace {

// Whatever the I/O timeout: whoever opens a LUN has nothing to lose yet, and wants an answer.
constexpr Duration longest_opening = 30s;

Result<VolumeHeader> read_either_header(Lun& lun, bool accept_backup) {
    auto primary = Volume::read_header(lun, primary_area);
    if (!failed_with(primary, Code::unformatted) && !failed_with(primary, Code::corrupt))
        return primary;
    if (!read_superblock(lun, backup_area)) return primary;
    // A backup that has outlived a mkfs or a repartitioning is no volume.
    if (const std::string other = TRY(find_foreign_signature(lun)); !other.empty()) {
        return fail(Code::unformatted, "it is not formatted as a volume, and holds {}", other);
    }
    if (accept_backup) return Volume::read_header(lun, backup_area);
    return fail(Code::corrupt, "{}; 'vmfsctl check --repair' restores it from its backup",
                primary.error().code == Code::corrupt ? primary.error().message
                                                      : "the superblock is missing");
}

// A reserved LUN cannot be read, so nothing shows whose it is, and a reset could wreck ESXi's work.
template <typename T>
Result<T> advise_if_reserved(Result<T> result) {
    if (!failed_with(result, Code::timed_out)) return result;
    const std::string& message = result.error().message;
    if (message.find(name_of(Trouble::reservation_conflict)) == std::string::npos) return result;
    return fail(Code::timed_out,
                "{}. Another host keeps the LUN reserved. If it is not VMware's, and that host is "
                "dead or frozen, add the option break-reservation=on to the LUN once",
                message);
}

}  // namespace

std::shared_ptr<const LunAddress> Datastore::address() {
    const auto all = luns();
    return all.empty() ? nullptr : all.front()->paths().address();
}

Result<> Datastore::change_address(const LunAddress& next) {
    std::vector<std::shared_ptr<PathSet>> all;
    for (Lun* lun : luns()) std::ranges::copy(lun->all_paths(), std::back_inserter(all));
    if (all.empty()) return {};
    Runtime& runtime = luns().front()->runtime();
    return run_on(runtime, loop(), [&] { return vmfs::change_address(runtime, all, next); });
}

void Datastore::set_io_timeout(Duration timeout) {
    for (Lun* lun : luns()) lun->set_io_timeout(timeout);
}

Result<std::shared_ptr<Datastore>> DatastorePool::open(const LunAddress& address,
                                                       const DatastoreSettings& settings) {
    if (auto known = TRY(find_without_login(address, settings))) return known;
    return log_in(address, settings);
}

// Null unless a volume is open by this name and login, and its sessions show that it is still
// there.
Result<std::shared_ptr<Datastore>> DatastorePool::find_without_login(
    const LunAddress& address, const DatastoreSettings& settings) {
    if (!address.file.empty()) return nullptr;
    std::unique_lock lock(mutex_);
    const auto all = volumes_;
    lock.unlock();
    for (const auto& [key, weak] : all) {
        const auto known = weak.lock();
        const auto reached = known ? known->address() : nullptr;
        if (!reached || reached->name() != address.name() || reached->login != address.login)
            continue;
        Volume* volume = known->own();
        if (volume == nullptr) {
            if (reached->text() == address.text()) return known;
            continue;
        }
        const auto answer = volume->check_reachable();
        if (answer) {
            named_luns(key, address);
            return known;
        }
        const bool is_outage =
            failed_with(answer, Code::timed_out) || failed_with(answer, Code::no_space);
        if (is_outage && settings.fails_in_outage) return Failure(answer.error());
    }
    return nullptr;
}

Result<std::shared_ptr<Datastore>> DatastorePool::log_in(const LunAddress& address,
                                                         const DatastoreSettings& settings) {
    Connection connection{runtime_.start_loop("vmfs-metadata")};
    LunSettings wary = settings.lun;
    wary.io_timeout = std::min(wary.io_timeout, longest_opening);
    wary.may_break_reservations = address.break_reservation || settings.is_for_writing;
    connection.lun = TRY(run_on(runtime_, *connection.loop, [&] {
        return advise_if_reserved(open_lun(runtime_, address, wary, true));
    }));
    Lun& lun = *connection.lun;
    auto header = run_on(runtime_, *connection.loop, [&] {
        return advise_if_reserved(read_either_header(lun, settings.accept_backup_header));
    });
    if (failed_with(header, Code::unformatted)) {
        if (auto vmware = TRY(open_vmware(runtime_, connection, address, settings))) {
            const std::lock_guard lock(mutex_);
            volumes_["VMware " + address.text()] = vmware;
            return vmware;
        }
    }
    if (!header) return Failure(header.error().about(address.name()));

    lun.allow_breaking_reservations();
    // Device IDs alone can collide, and a copy of a volume has the same UUID.
    const std::string key =
        fmt::format("{} {} {}", text_of(header->layout.superblock.uuid), lun.info().device_id,
                    address.file.empty() ? address.name() : "");
    const auto named = named_luns(key, address);
    if (auto known = find(key)) return known;

    lun.paths().health().on_change(settings.on_path);
    lun.set_io_timeout(settings.lun.io_timeout);
    VolumeSettings volume_settings = settings.volume;
    volume_settings.find_lun = [&runtime = runtime_, &lun, named,
                                of = wary](const LunSearch& search) {
        LunAddress head = *lun.paths().address();
        std::unique_lock lock(named->mutex);
        head.span = named->texts;
        lock.unlock();
        return finder_beside(runtime, head, of)(search);
    };
    auto volume = std::make_unique<Volume>(std::move(connection.loop), std::move(connection.lun),
                                           *header, std::move(volume_settings));
    TRY(about(address.name(), volume->prepare()));
    if (volume->is_copy() && settings.volume.notify)
        settings.volume.notify(address.name() +
                               " is an array's copy of a volume, and is read as it is");
    const auto datastore = make_own_datastore(std::move(volume));
    // Another open may have overtaken this one.
    if (auto known = find(key)) return known;
    const std::lock_guard lock(mutex_);
    volumes_[key] = datastore;
    return datastore;
}

std::shared_ptr<DatastorePool::NamedLuns> DatastorePool::named_luns(const std::string& key,
                                                                    const LunAddress& address) {
    const std::lock_guard lock(mutex_);
    auto named = named_luns_[key].lock();
    if (!named) named_luns_[key] = named = std::make_shared<NamedLuns>();
    const std::lock_guard adding(named->mutex);
    for (const std::string& text : address.span) {
        if (std::ranges::find(named->texts, text) == named->texts.end())
            named->texts.push_back(text);
    }
    return named;
}

std::shared_ptr<Datastore> DatastorePool::find(const std::string& key) {
    std::unique_lock lock(mutex_);
    auto known = volumes_[key].lock();
    lock.unlock();
    return known && known->own()->lun().lease().not_revoked() ? known : nullptr;
}

}  // namespace vmfs
