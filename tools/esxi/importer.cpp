// SPDX-License-Identifier: GPL-2.0-or-later
#include "importer.h"

#include "base/sync.h"
#include "base/text.h"
#include "output.h"
#include "transfer.h"
#include "vmdk/create.h"
#include "vmdk/paths.h"

namespace vmfs::tool {
namespace {

// A sparse extent's file ends at 2 TiB, and has to hold its tables too.
constexpr uint64_t largest_monolithic_delta = 2000 * GiB;

std::string unfinished(const std::string& target) {
    return target + ".importing";
}

std::string origin_of(const FileTask& task) {
    const esxi::FileStatus& status = task.status;
    return fmt::format("{}:{:x}:{}:{}:{}:{}", task.source.store->volume->info().uuid,
                       status.address, status.generation, status.size,
                       status.allocated - status.unwritten, status.modified);
}

std::string origin_of(const DiskTask& disk) {
    return fmt::format("delta:{}:{:08x}", origin_of(disk.top), disk.descriptor.cid());
}

}  // namespace

Result<> Importer::carry_out(const FolderPlan& plan) {
    const Finally close_logs([&] { logs_.clear(); });
    TRY(check_names(plan));
    for (const VmTask& vm : plan.vms) {
        if (mode_ != ImportMode::instant) break;
        for (const DiskTask& disk : vm.disks) TRY(create_delta(disk));
    }
    for (const FileTask& task : plan.files) TRY(import_file(task));
    return {};
}

Result<> Importer::check_names(const FolderPlan& plan) {
    for (const VmTask& vm : plan.vms) {
        if (mode_ != ImportMode::instant) break;
        for (const DiskTask& disk : vm.disks) TRY(is_imported(disk.top.target, origin_of(disk)));
    }
    for (const FileTask& task : plan.files) TRY(is_imported(task.target, origin_of(task)));
    return {};
}

Result<ImportLog*> Importer::log_for(const std::string& target, bool make) {
    const std::string path = vmdk::folder_of(target).append(import_log_name);
    if (const auto known = logs_.find(path); known != logs_.end()) return &known->second;
    const bool exists = TRY(destination_.exists(path));
    if (!exists && !make) return nullptr;
    if (!exists) TRY(destination_.create(path, IfExists::fail));
    auto file = TRY(destination_.open_to_write(path));
    ImportLog log = TRY(about(destination_.name_of(path), ImportLog::read(std::move(file))));
    return &logs_.emplace(path, std::move(log)).first->second;
}

Result<std::optional<ImportRecord>> Importer::record_of(const std::string& target) {
    const ImportLog* log = TRY(log_for(target, false));
    return log == nullptr ? std::nullopt : log->find(vmdk::base_name(target));
}

Result<> Importer::add_record(const std::string& target, const ImportRecord& record) {
    return TRY(log_for(target, true))->add(vmdk::base_name(target), record);
}

Result<bool> Importer::is_imported(const std::string& target, const std::string& origin) {
    const auto record = TRY(record_of(target));
    const auto taken = [&](const std::string& name, std::string_view why) {
        return fail(Code::exists, "{} already exists, {}; remove it, or import to another folder",
                    printable(destination_.name_of(name)), why);
    };
    if (!record && TRY(destination_.exists(unfinished(target)))) {
        return taken(unfinished(target), "and no import made it");
    }
    if (!TRY(destination_.exists(target))) return false;
    if (!record || record->bytes) return taken(target, "and no import made it");
    if (record->origin == origin) return true;
    if (record->origin.starts_with("delta:") != origin.starts_with("delta:")) {
        return taken(target, "from an import of the other kind, instant or full");
    }
    return taken(target, "and its source has changed since it was imported");
}

Result<> Importer::import_file(const FileTask& task) {
    if (TRY(is_imported(task.target, origin_of(task)))) {
        if (!verify_ || task.text) return {};
        return verify_file(task.target, *TRY(task.source.open()));
    }
    const auto source = TRY(task.source.open());
    // From here on the open file notices a change by itself.
    if (origin_of({task.source, TRY(task.source.stat())}) != origin_of(task)) {
        return fail(Code::stale, "ESXi has changed {} since the import began; run it again",
                    printable(task.source.path));
    }
    TRY(task.text ? write_text(task, *task.text) : copy_file(task, *source));
    if (verify_ && !task.text) {
        const Result<> verified = verify_file(unfinished(task.target), *source);
        if (failed_with(verified, Code::corrupt))
            TRY(add_record(task.target, {origin_of(task), 0}));
        TRY(verified);
    }
    TRY(add_record(task.target, {origin_of(task)}));
    return destination_.rename(unfinished(task.target), task.target);
}

Result<> Importer::copy_file(const FileTask& task, ByteStore& source) {
    const std::string path = unfinished(task.target);
    const std::string origin = origin_of(task);
    const uint64_t size = task.status.size;
    const auto record = TRY(record_of(task.target));
    uint64_t start = 0;
    Destination::File copy;
    if (record && record->origin == origin && record->bytes != 0 &&
        TRY(destination_.exists(path))) {
        copy = TRY(destination_.open_to_write(path));
        if (TRY(copy->size()) == size) start = record->bytes.value_or(size);
    }
    if (start == 0) {
        copy.reset();
        TRY(add_record(task.target, {origin, 0}));
        copy = TRY(destination_.create(path, IfExists::replace));
        TRY(copy->resize(size));
    }
    ProgressLine line(runtime_, "copying " + task.source.path);
    const TransferWatch watch{[&](uint64_t offset) { line.update(offset, size); },
                              [&](uint64_t offset) {
                                  return add_record(task.target, {origin, offset});
                              }};
    copied_bytes_ += TRY(copy_rest(runtime_, source, *copy, start, watch));
    return {};
}

Result<> Importer::write_text(const FileTask& task, const std::string& text) {
    TRY(add_record(task.target, {origin_of(task), 0}));
    const auto file = TRY(destination_.create(unfinished(task.target), IfExists::replace));
    TRY(file->write(0, bytes_of(text), Durability::cached));
    copied_bytes_ += text.size();
    return file->flush();
}

Result<> Importer::verify_file(const std::string& target, ByteStore& source) {
    const std::string name = printable(destination_.name_of(target));
    const uint64_t size = TRY(source.size());
    const auto copy = TRY(destination_.open_to_read(target));
    ProgressLine line(runtime_, "verifying " + target);
    const TransferWatch watch{[&](uint64_t offset) { line.update(offset, size); }};
    return about(name, compare_files(runtime_, source, *copy, watch));
}

Result<> Importer::create_delta(const DiskTask& disk) {
    const std::string& target = disk.top.target;
    if (TRY(is_imported(target, origin_of(disk)))) return {};
    // With zeroed grains, the parent's holes take no space when they are streamed.
    const bool split = disk.descriptor.size() > largest_monolithic_delta;
    const vmdk::DiskSpec spec{.subformat = split ? "twoGbMaxExtentSparse" : "monolithicSparse",
                              .parent = vmdk::ParentSpec{disk.top.source.url(), disk.descriptor},
                              .zeroed_grains = true};
    const auto files = TRY(vmdk::plan_disk(runtime_, vmdk::base_name(target), spec));

    // Extents are ours to replace only if an earlier import died while making them.
    const auto record = TRY(record_of(target));
    for (const vmdk::PlannedFile& file : files) {
        const std::string path = vmdk::folder_of(target) + file.name;
        if ((record && record->bytes) || !TRY(destination_.exists(path))) continue;
        return fail(Code::exists, "{} already exists", printable(destination_.name_of(path)));
    }
    TRY(add_record(target, {origin_of(disk), 0}));
    for (const vmdk::PlannedFile& file : files) {
        const std::string path = vmdk::folder_of(target) + file.name;
        const auto store =
            TRY(destination_.create(path == target ? unfinished(path) : path, IfExists::replace));
        TRY(vmdk::format_file(file, *store));
    }
    TRY(add_record(target, {origin_of(disk)}));
    return destination_.rename(unfinished(target), target);
}

}  // namespace vmfs::tool
