// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/volume.h"

#include "base/text.h"
#include "esxi/free_space.h"
#include "esxi/heartbeats.h"
#include "esxi/open_file.h"
#include "esxi/paths.h"

namespace vmfs::esxi {
namespace {

constexpr unsigned descriptors_at_once = 16;

Result<FileStatus> status_of(Resources& resources, const Result<Descriptor>& descriptor) {
    if (!descriptor) return Failure(descriptor.error());
    FileStatus status = descriptor->status;
    if (status.type == FileType::link) status.target = TRY(read_link(resources, *descriptor));
    for (Host& holder : status.holders) TRY(identify_host(resources.file_system(), holder));
    return status;
}

Result<std::vector<Entry>> list_entries(Resources& resources, std::string_view path) {
    auto names = TRY(
        read_directory(resources, TRY(resolve_path(resources, path, Volume::LastLink::follow))));
    std::vector<Entry> entries(names.size());
    const auto fill = [&](size_t index) -> Result<> {
        auto status = status_of(resources, descriptor_of(resources, names[index]));
        const bool files_own_fault = failed_with(status, Code::corrupt) ||
                                     failed_with(status, Code::unsupported) ||
                                     failed_with(status, Code::too_large);
        if (!status && !files_own_fault) return Failure(status.error());
        entries[index] = {std::move(names[index].name), std::move(status)};
        return {};
    };
    TRY(for_each_parallel(resources.file_system().runtime, names.size(), descriptors_at_once,
                          fill));
    return entries;
}

Result<> refuse_held_file(const FileSystem& file_system, std::vector<Host> holders) {
    for (Host& holder : holders) TRY(identify_host(file_system, holder));
    TRY(watch_hosts(file_system, holders));
    std::string who;
    bool any_alive = false;
    for (const Host& holder : holders) {
        any_alive = any_alive || holder.liveness == Liveness::alive;
        who += fmt::format("{}ESXi host {}, which {}", who.empty() ? "" : ", and ", name_of(holder),
                           holder.liveness == Liveness::unknown
                               ? "has no heartbeat slot to show whether it is alive"
                               : fmt::format("is {}", name_of(holder.liveness)));
    }
    return fail(Code::locked,
                "it is held for writing by {}. Its newest blocks may be only in that host's "
                "journal. {}. For recovery, read-held=on reads it as it is",
                who.empty() ? "an ESXi host that its lock does not name" : who,
                any_alive ? "Shut the VM down, or take a snapshot and use the disk below it"
                          : "Start and stop the VM on an ESXi host, which replays the journal");
}

Result<std::unique_ptr<ByteStore>> open_path(const std::shared_ptr<FileSystem>& file_system,
                                             std::string_view path, OpenOptions options) {
    Resources resources(file_system);
    Descriptor descriptor = TRY(resolve_path(resources, path, Volume::LastLink::follow));
    const FileStatus& status = descriptor.status;
    if (status.type == FileType::directory) return fail(Code::is_directory, "it is a directory");
    if (status.type == FileType::raw_device_map) {
        return fail(Code::unsupported,
                    "it is a raw device map and holds no data; give the VM that LUN itself: {}",
                    status.target);
    }
    if (descriptor.held_for_writing() && !options.force) {
        TRY(refuse_held_file(*file_system, status.holders));
    }
    return OpenFile::open(file_system, printable(path), std::move(descriptor));
}

Result<std::shared_ptr<FileSystem>> open_file_system(Runtime& runtime, Span span) {
    Header header =
        TRY(decode_header(TRY(span.read(file_system_header, file_system_header_size)).bytes()));
    header.info.size = span.size();
    header.info.parts = span.parts();
    auto file_system = std::make_shared<FileSystem>(runtime, std::move(span), std::move(header));
    TRY(Resources(file_system).root_directory());
    return file_system;
}

}  // namespace

Result<bool> recognise(const Device& device) {
    for (const Partition& partition : TRY(find_partitions(device))) {
        const bool cut_off = partition.number != 0 && !partition.holds(0, partition.length);
        if (cut_off || TRY(is_member(partition))) return true;
    }
    return false;
}

Failure refuse_write(std::string_view subject) {
    return fail(Code::read_only,
                "{} is on a VMware volume, which is never written. Open it read-only, or use "
                "'vmfsctl import' to copy it, or to put a writable delta over it",
                subject);
}

Result<std::shared_ptr<Volume>> Volume::open(Runtime& runtime, const std::vector<Device>& devices) {
    Span span = TRY(Span::assemble(devices));
    return std::make_shared<Volume>(
        TRY(about(devices.front().name, open_file_system(runtime, std::move(span)))));
}

Volume::Volume(std::shared_ptr<FileSystem> file_system) : file_system_(std::move(file_system)) {}

const VolumeInfo& Volume::info() const {
    return file_system_->info;
}

Result<std::vector<Host>> Volume::hosts(Watch watch) {
    std::vector<Host> hosts = TRY(find_hosts(*file_system_));
    if (watch == Watch::yes) TRY(watch_hosts(*file_system_, hosts));
    return hosts;
}

Result<uint64_t> Volume::free_bytes() {
    Resources resources(file_system_);
    return count_free_bytes(resources);
}

Result<std::vector<Entry>> Volume::list(std::string_view path) {
    Resources resources(file_system_);
    return about(printable(path), list_entries(resources, path));
}

Result<FileStatus> Volume::stat(std::string_view path, LastLink last) {
    Resources resources(file_system_);
    return about(printable(path), status_of(resources, resolve_path(resources, path, last)));
}

Result<std::unique_ptr<ByteStore>> Volume::open_file(std::string_view path, OpenOptions options) {
    return about(printable(path), open_path(file_system_, path, options));
}

std::optional<std::string> Volume::own_path(std::string_view host_path) const {
    return path_in_volume(info(), host_path);
}

}  // namespace vmfs::esxi
