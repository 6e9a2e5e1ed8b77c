// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/create.h"

#include <algorithm>

#include "base/text.h"
#include "vmdk/lineage.h"
#include "vmdk/tabled_extent.h"

namespace vmfs::vmdk {
namespace {

constexpr uint64_t hosted_grain_size = 64 * KiB;
constexpr uint64_t split_size = 2 * GiB;
// VirtualBox adds lines to an embedded descriptor, and our journal needs room too.
constexpr uint64_t least_descriptor_room = 20 * sector_size;

struct Subformat {
    std::string_view name;
    ExtentType type;
    std::string_view suffix;  // of its extent files; empty if the descriptor is embedded
    bool split = false;
};

constexpr Subformat subformats[] = {
    {"monolithicSparse", ExtentType::sparse, ""},
    {"monolithicFlat", ExtentType::flat, "-flat"},
    {"twoGbMaxExtentSparse", ExtentType::sparse, "-s", true},
    {"twoGbMaxExtentFlat", ExtentType::flat, "-f", true},
    {"streamOptimized", ExtentType::sparse, ""},
    {"vmfs", ExtentType::vmfs, "-flat"},
    {"vmfsSparse", ExtentType::vmfs_sparse, "-delta"},
};

Result<Subformat> choose_subformat(const DiskSpec& spec, uint64_t size) {
    std::string_view name = spec.subformat;
    if (name.empty()) {
        const ExtentType below =
            spec.parent ? spec.parent->descriptor.extents()[0].type : ExtentType::flat;
        const bool esxi = below == ExtentType::vmfs || below == ExtentType::vmfs_sparse ||
                          below == ExtentType::se_sparse;
        name = esxi && size <= max_sparse_file_size ? "vmfsSparse" : "monolithicSparse";
        // One sparse file could not hold all of such a disk.
        if (esxi && size > max_sparse_file_size) name = "twoGbMaxExtentSparse";
    }
    if (same_word(name, "vmfsThin")) {
        if (spec.thick) return fail(Code::invalid, "a vmfsThin disk cannot be preallocated");
        name = "vmfs";
    }
    std::string known;
    for (const Subformat& subformat : subformats) {
        if (same_word(subformat.name, name)) return subformat;
        known += fmt::format("{}, ", subformat.name);
    }
    return fail(Code::invalid, "unknown subformat '{}'; use {}or vmfsThin", printable(name), known);
}

Result<> check_spec(const DiskSpec& spec, const Subformat& subformat, uint64_t size) {
    const bool flat = is_flat(subformat.type);
    const bool cowd = subformat.type == ExtentType::vmfs_sparse;
    if (size > (cowd ? max_sparse_file_size : max_disk_size)) {
        return fail(Code::too_large, "a {} disk holds at most {}", subformat.name,
                    human_size(cowd ? max_sparse_file_size : max_disk_size));
    }
    if (flat && spec.parent)
        return fail(Code::invalid, "a {} disk cannot have a parent", subformat.name);
    if (!flat && spec.thick)
        return fail(Code::invalid, "a {} disk cannot be preallocated", subformat.name);
    if (spec.zeroed_grains && (flat || cowd)) {
        return fail(Code::invalid, "a {} disk cannot have zeroed grains", subformat.name);
    }
    for (const std::string_view adapter :
         {"", "ide", "lsilogic", "buslogic", "legacyESX", "pvscsi"}) {
        if (spec.adapter_type == adapter) return {};
    }
    return fail(Code::invalid,
                "unknown adapter type '{}'; use ide, lsilogic, buslogic, legacyESX or pvscsi",
                printable(spec.adapter_type));
}

SparseHeader cowd_header(uint64_t size) {
    SparseHeader header{.cowd = true,
                        .capacity = size,
                        .grain_size = sector_size,
                        .table_entries = SparseHeader::cowd_table_entries,
                        .directory_at = SparseHeader::cowd_size};
    header.used = header.overhead = header.directory_at + header.directory_size();
    return header;
}

SparseHeader hosted_header(uint64_t size, const DiskSpec& spec, bool stream, uint64_t text_size) {
    SparseHeader header{.version = spec.zeroed_grains ? 2U : 1U,
                        .zeroed_grains = spec.zeroed_grains,
                        .capacity = size,
                        .grain_size = hosted_grain_size,
                        .table_entries = SparseHeader::hosted_table_entries};
    if (text_size != 0) {
        header.descriptor_at = sector_size;
        header.descriptor_size =
            std::max(least_descriptor_room, round_up(4 * text_size, sector_size));
    }
    uint64_t end = sector_size + header.descriptor_size;
    if (stream) {
        header.version = 3;
        header.compressed = header.markers = true;
        header.directory_at = SparseHeader::directory_at_end;
    } else {
        const uint64_t copy = header.directory_size() + header.table_count() * header.table_size();
        header.redundant_at = end;
        header.directory_at = end + copy;
        end += 2 * copy;
    }
    header.overhead = round_up(end, hosted_grain_size);
    return header;
}

Result<std::vector<PlannedFile>> plan_extents(const std::string& name, const DiskSpec& spec,
                                              const Subformat& subformat, uint64_t size) {
    const std::string stem =
        lower_case(name).ends_with(".vmdk") ? name.substr(0, name.size() - 5) : name;
    const uint64_t count = subformat.split ? std::max<uint64_t>(1, divide_up(size, split_size)) : 1;
    const uint64_t apart = subformat.suffix.empty() ? 0 : count;
    if (!spec.extent_names.empty() && spec.extent_names.size() != apart) {
        return fail(Code::invalid, "this {} disk needs {} extent files, not {}", subformat.name,
                    apart, spec.extent_names.size());
    }
    std::vector<PlannedFile> files(count);
    for (uint64_t index = 0; index < count; index++) {
        PlannedFile& file = files[index];
        const std::string number = subformat.split ? fmt::format("{:03}", index + 1) : "";
        file.name = apart == 0 ? name : fmt::format("{}{}{}.vmdk", stem, subformat.suffix, number);
        if (!spec.extent_names.empty()) file.name = spec.extent_names[index];
        file.size = subformat.split ? std::min(split_size, size - index * split_size) : size;
    }
    return files;
}

Result<> add_database(Descriptor& descriptor, const DiskSpec& spec, const Subformat& subformat) {
    const auto put = [&](std::string_view key, const std::string& value, std::string_view usual) {
        if (!value.empty()) return descriptor.set(key, value);
        return spec.parent ? Result<>() : descriptor.set(key, usual);
    };
    const bool esxi =
        subformat.type == ExtentType::vmfs || subformat.type == ExtentType::vmfs_sparse;
    TRY(put("ddb.virtualHWVersion", spec.hardware_version, "4"));
    TRY(put("ddb.adapterType", spec.adapter_type, esxi ? "lsilogic" : "ide"));
    TRY(put("ddb.toolsVersion", spec.tools_version, "2147483647"));
    if (spec.parent) return {};
    const uint64_t heads = descriptor.get("ddb.adapterType") == "ide" ? 16 : 255;
    constexpr uint64_t sectors = 63;
    TRY(descriptor.set("ddb.geometry.cylinders",
                       std::to_string(cylinders_of(descriptor.size(), heads, sectors))));
    TRY(descriptor.set("ddb.geometry.heads", std::to_string(heads)));
    TRY(descriptor.set("ddb.geometry.sectors", std::to_string(sectors)));
    if (subformat.type != ExtentType::vmfs || spec.thick) return {};
    return descriptor.set("ddb.thinProvisioned", "1");
}

// Other readers depend on these comments, and on this order.
Result<std::string> describe_disk(Runtime& runtime, const DiskSpec& spec,
                                  const Subformat& subformat,
                                  const std::vector<PlannedFile>& extents) {
    std::string text = fmt::format(
        "# Disk DescriptorFile\nversion=1\nencoding=\"UTF-8\"\nCID=fffffffe\nparentCID={:08x}\n"
        "createType=\"{}\"\n\n# Extent description\n",
        spec.parent ? spec.parent->descriptor.cid() : no_parent_cid, subformat.name);
    for (const PlannedFile& extent : extents) {
        // A quote or a line break would end the name for other readers.
        const bool awkward = extent.name.find_first_of("\"\r\n") != std::string::npos;
        text += fmt::format("RW {} {} \"{}\"{}\n", extent.size / sector_size,
                            name_of(subformat.type), awkward ? escape(extent.name) : extent.name,
                            subformat.type == ExtentType::flat ? " 0" : "");
    }
    Descriptor descriptor = TRY(Descriptor::parse(text + "\n# The Disk Data Base\n#DDB\n\n"));
    TRY(renew_cid(descriptor, runtime.random(), {}));
    if (spec.parent) TRY(descriptor.set("parentFileNameHint", spec.parent->hint));
    TRY(add_database(descriptor, spec, subformat));
    return descriptor.serialize();
}

Result<> format_sparse(const SparseHeader& header, ByteStore& file) {
    TRY(file.resize(header.overhead));
    Table directory(header.directory_size() / 4);
    if (header.compressed) {
        SparseHeader footer = header;
        footer.directory_at = header.overhead + sector_size;
        const std::string ending =
            marked(Marker::directory, table_bytes(directory)) + stream_ending(footer);
        TRY(file.write(header.overhead, bytes_of(ending), Durability::cached));
    } else if (!header.cowd && !directory.empty()) {
        for (const uint64_t at : {header.redundant_at, header.directory_at}) {
            for (uint64_t index = 0; index < header.table_count(); index++) {
                const uint64_t table = at + header.directory_size() + index * header.table_size();
                directory[index] = static_cast<uint32_t>(table / sector_size);
            }
            TRY(file.write(at, table_bytes(directory), Durability::cached));
        }
    }
    return header.write(file);
}

}  // namespace

Result<std::vector<PlannedFile>> plan_disk(Runtime& runtime, const std::string& name,
                                           const DiskSpec& spec) {
    const uint64_t wanted =
        spec.size == 0 && spec.parent ? spec.parent->descriptor.size() : spec.size;
    const uint64_t size = round_up(std::min(wanted, 2 * max_disk_size), sector_size);
    const Subformat subformat = TRY(choose_subformat(spec, size));
    TRY(check_spec(spec, subformat, size));
    std::vector<PlannedFile> files = TRY(plan_extents(name, spec, subformat, size));
    const std::string text = TRY(describe_disk(runtime, spec, subformat, files));
    const bool embedded = subformat.suffix.empty();
    for (PlannedFile& file : files) {
        if (subformat.type == ExtentType::vmfs_sparse) file.header = cowd_header(file.size);
        if (subformat.type != ExtentType::sparse) continue;
        file.header = hosted_header(file.size, spec, subformat.name == "streamOptimized",
                                    embedded ? text.size() : 0);
    }
    if (!embedded) files.push_back({.name = name});
    files.back().text = text;
    return files;
}

Result<> format_file(const PlannedFile& plan, ByteStore& file) {
    if (plan.header) TRY(format_sparse(*plan.header, file));
    if (!plan.text.empty()) {
        TRY(file.write(plan.header ? plan.header->descriptor_at : 0, bytes_of(plan.text),
                       Durability::cached));
    }
    if (!plan.header && (!plan.is_flat() || TRY(file.size()) != plan.size)) {
        TRY(file.resize(plan.is_flat() ? plan.size : plan.text.size()));
    }
    return file.flush();
}

}  // namespace vmfs::vmdk
