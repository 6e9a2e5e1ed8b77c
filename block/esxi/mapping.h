// SPDX-License-Identifier: GPL-2.0-or-later
// From an offset in a file to an offset in the volume.
//
// Descriptors, sub-blocks and pointer blocks live in resource files, which are mapped
// like any other file and can need each other. So the two classes here are one recursion.
#pragma once

#include <array>

#include "esxi/address.h"
#include "esxi/file_system.h"

namespace vmfs::esxi {

// Bytes of a file that are all in one place.
struct Piece {
    enum class Kind { hole, to_be_zeroed, resident, on_disk };
    Kind kind = Kind::hole;
    uint64_t length = 0;
    VolumeOffset start;  // if on_disk

    [[nodiscard]] bool zeros() const { return kind == Kind::hole || kind == Kind::to_be_zeroed; }
};

// The resource files that a look-up is already inside, one bit for each address type.
using Trail = unsigned;

class Resources;

// One file, as one reading of its descriptor has it.
class FileMap {
public:
    static Result<std::unique_ptr<FileMap>> open(Resources& resources, Descriptor descriptor);
    FileMap(Resources& resources, Descriptor descriptor);
    FileMap(const FileMap&) = delete;
    FileMap& operator=(const FileMap&) = delete;
    ~FileMap();

    [[nodiscard]] const Descriptor& descriptor() const { return descriptor_; }
    [[nodiscard]] uint64_t size() const { return descriptor_.status.size; }

    // The first piece of a range that is inside the file, and not empty.
    Result<Piece> locate(uint64_t offset, uint64_t length, Trail trail = 0);
    // A range that is not inside the file is damage.
    Result<> read(uint64_t offset, IoVector data);

private:
    Result<Piece> locate_run(ConstBytes table, size_t index, uint64_t offset, uint64_t length,
                             Trail trail);
    Result<Piece> locate_block(uint64_t raw_address, uint64_t offset, uint64_t length, Trail trail);
    Result<PointerCache::Block> pointer_block(uint64_t raw_address, Trail trail);
    Result<> read_piece(const Piece& piece, uint64_t offset, IoVector data);

    Resources& resources_;
    FileSystem& file_system_;
    const Descriptor descriptor_;
    const uint64_t cache_owner_;
    Addressing addressing_;
};

// The resource files, each read when first needed. ESXi grows them, so one of these
// serves a single call on the volume, or a single open file.
class Resources {
public:
    explicit Resources(std::shared_ptr<FileSystem> file_system)
        : file_system_(std::move(file_system)) {}

    [[nodiscard]] FileSystem& file_system() const { return *file_system_; }

    Result<Descriptor> root_directory();
    Result<Descriptor> allocation_file() { return system_descriptor(1); }
    Result<Descriptor> descriptor(uint32_t raw_address);

    // The first piece of a range inside a resource. It is always on the disk.
    Result<Piece> locate(const Address& address, uint64_t offset, uint64_t length, Trail trail);
    // The first bytes of a resource.
    Result<> read(const Address& address, Bytes data, Trail trail);

private:
    struct ResourceFile {
        std::unique_ptr<FileMap> map;
        ResourceLayout layout;
    };

    Result<Descriptor> system_descriptor(uint32_t number);
    Result<Descriptor> descriptor_of_file(Address::Type type);
    Result<const ResourceFile*> file_for(Address::Type type, Trail trail);
    Result<Piece> locate_in_file(const Address& address, uint64_t offset, uint64_t length,
                                 Trail trail);

    const std::shared_ptr<FileSystem> file_system_;
    std::mutex mutex_;  // guards the filling of files_; a filled entry never changes
    std::array<ResourceFile, 8> files_;
};

}  // namespace vmfs::esxi
