// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/mapping.h"

namespace vmfs::esxi {
namespace {

std::string_view resource_file_name(Address::Type type) {
    switch (type) {
        case Address::Type::descriptor:
            return ".fdc.sf";
        case Address::Type::sub_block:
            return ".sbc.sf";
        case Address::Type::pointer_block:
            return ".pbc.sf";
        default:
            return ".pb2.sf";
    }
}

Result<Descriptor> with_address(uint32_t address, Descriptor descriptor) {
    if (descriptor.status.address != address) {
        return fail(Code::corrupt, "file descriptor {:#x} calls itself {:#x}", address,
                    descriptor.status.address);
    }
    return descriptor;
}

// Zeros in place of metadata would read as holes in somebody's disk.
Result<Piece> locate_metadata(FileMap& file, uint64_t offset, uint64_t length, Trail trail) {
    if (!fits(offset, length, file.size())) {
        return fail(Code::corrupt, "offset {} is outside its {} bytes", offset, file.size());
    }
    const Piece piece = TRY(file.locate(offset, length, trail));
    if (piece.kind != Piece::Kind::on_disk) {
        return fail(Code::corrupt, "it has no written block at offset {}", offset);
    }
    return piece;
}

}  // namespace

Result<Descriptor> Resources::system_descriptor(uint32_t number) {
    const Layout& layout = file_system_->layout;
    const VolumeOffset place = layout.system_descriptors + number * layout.descriptor_size();
    return with_address(system_descriptor_address(number),
                        TRY(file_system_->read_descriptor(place)));
}

Result<Descriptor> Resources::root_directory() {
    return about("the root directory", system_descriptor(0));
}

Result<Descriptor> Resources::descriptor_of_file(Address::Type type) {
    if (type == Address::Type::descriptor) return system_descriptor(2);
    if (type == Address::Type::pointer_block) return system_descriptor(3);
    if (type == Address::Type::sub_block) return system_descriptor(4);
    const VolumeOffset place = file_system_->layout.pointer2_descriptor;
    if (!place) return fail(Code::corrupt, "the volume has no such file");
    return file_system_->read_descriptor(place);
}

Result<const Resources::ResourceFile*> Resources::file_for(Address::Type type, Trail trail) {
    ResourceFile& file = files_.at(static_cast<size_t>(type));
    if (const std::lock_guard lock(mutex_); file.map) return &file;

    Descriptor descriptor = TRY(descriptor_of_file(type));
    if (descriptor.status.type != FileType::system_file) {
        return fail(Code::corrupt, "it is a {}, not a system file",
                    name_of(descriptor.status.type));
    }
    auto map = TRY(FileMap::open(*this, std::move(descriptor)));
    const Piece start = TRY(locate_metadata(*map, 0, resource_header_size, trail));
    const Buffer header = TRY(file_system_->span.read(start.start, resource_header_size));
    const ResourceLayout layout = TRY(decode_resource_header(file_system_->layout, header.bytes()));

    const std::lock_guard lock(mutex_);
    if (!file.map) file = {std::move(map), layout};
    return &file;
}

Result<Piece> Resources::locate_in_file(const Address& address, uint64_t offset, uint64_t length,
                                        Trail trail) {
    const Trail bit = 1U << static_cast<unsigned>(address.type);
    if (trail & bit) return fail(Code::corrupt, "the system files map each other in a loop");
    const ResourceFile* file = TRY(file_for(address.type, trail | bit));
    if (!fits(offset, length, file->layout.resource_size)) {
        return fail(Code::corrupt, "its resources have {} bytes, not {}",
                    file->layout.resource_size, offset + length);
    }
    const uint64_t start = TRY(file->layout.offset_of(address.cluster, address.resource));
    return locate_metadata(*file->map, start + offset, length, trail | bit);
}

Result<Piece> Resources::locate(const Address& address, uint64_t offset, uint64_t length,
                                Trail trail) {
    auto piece = locate_in_file(address, offset, length, trail);
    if (piece) return piece;
    return Failure(piece.error().about(
        fmt::format("address {:#x} in {}", address.raw, resource_file_name(address.type))));
}

Result<> Resources::read(const Address& address, Bytes data, Trail trail) {
    for (size_t done = 0; done < data.size();) {
        const Piece piece = TRY(locate(address, done, data.size() - done, trail));
        TRY(file_system_->span.read(piece.start, data.subspan(done, piece.length)));
        done += piece.length;
    }
    return {};
}

Result<Descriptor> Resources::descriptor(uint32_t raw_address) {
    const Layout& layout = file_system_->layout;
    const Address address = TRY(decode_address(layout, raw_address));
    if (address.type != Address::Type::descriptor) {
        return fail(Code::corrupt, "address {:#x} is not that of a file descriptor", raw_address);
    }
    const Piece piece = TRY(locate(address, 0, layout.descriptor_size(), 0));
    if (piece.length != layout.descriptor_size()) {
        return fail(Code::corrupt, "file descriptor {:#x} lies across two blocks", raw_address);
    }
    return with_address(raw_address, TRY(file_system_->read_descriptor(piece.start)));
}

}  // namespace vmfs::esxi
