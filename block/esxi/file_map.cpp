// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/sync.h"
#include "esxi/mapping.h"

namespace vmfs::esxi {
namespace {

// For the pieces of one request.
constexpr unsigned pieces_at_once = 8;

bool continues(const Piece& run, const Piece& next) {
    return next.kind == run.kind &&
           (run.kind != Piece::Kind::on_disk || next.start == run.start + run.length);
}

}  // namespace

Result<std::unique_ptr<FileMap>> FileMap::open(Resources& resources, Descriptor descriptor) {
    auto map = std::make_unique<FileMap>(resources, std::move(descriptor));
    map->addressing_ = TRY(decode_addressing(map->file_system_.layout, map->descriptor_));
    return map;
}

FileMap::FileMap(Resources& resources, Descriptor descriptor)
    : resources_(resources),
      file_system_(resources.file_system()),
      descriptor_(std::move(descriptor)),
      cache_owner_(file_system_.pointers.new_owner()) {}

FileMap::~FileMap() {
    file_system_.pointers.forget(cache_owner_);
}

Result<Piece> FileMap::locate(uint64_t offset, uint64_t length, Trail trail) {
    INVARIANT(length > 0 && fits(offset, length, size()));
    if (addressing_.resident) return Piece{Piece::Kind::resident, length};

    const Layout& layout = file_system_.layout;
    const uint64_t fan_out = layout.addresses_per_pointer_block();
    uint64_t reach = descriptor_.status.block_size;  // of one entry of `table`
    for (unsigned level = 0; level < addressing_.depth; ++level) reach *= fan_out;

    ConstBytes table = addressing_.table;
    size_t index = offset / reach;
    PointerCache::Block block;
    for (unsigned level = 0; level < addressing_.depth; ++level) {
        length = std::min(length, reach - offset % reach);
        const uint64_t address = layout.address_in(table, index);
        if (address == 0) return Piece{Piece::Kind::hole, length};
        block = TRY(pointer_block(address, trail));
        table = block->bytes();
        reach /= fan_out;
        index = offset / reach % fan_out;
    }
    return locate_run(table, index, offset, length, trail);
}

Result<Piece> FileMap::locate_run(ConstBytes table, size_t index, uint64_t offset, uint64_t length,
                                  Trail trail) {
    const Layout& layout = file_system_.layout;
    const uint64_t block_size = descriptor_.status.block_size;
    Piece run = TRY(locate_block(layout.address_in(table, index), offset, length, trail));
    while (run.length < length && (offset + run.length) % block_size == 0) {
        // A bad address is left for the request that needs it.
        const auto next = locate_block(layout.address_in(table, ++index), offset + run.length,
                                       length - run.length, trail);
        if (!next || !continues(run, *next)) break;
        run.length += next->length;
    }
    return run;
}

Result<Piece> FileMap::locate_block(uint64_t raw_address, uint64_t offset, uint64_t length,
                                    Trail trail) {
    const Layout& layout = file_system_.layout;
    const uint64_t block_size = descriptor_.status.block_size;
    length = std::min(length, block_size - offset % block_size);
    const Address address = TRY(decode_address(layout, raw_address));
    switch (address.type) {
        case Address::Type::hole:
            return Piece{Piece::Kind::hole, length};
        case Address::Type::sub_block:
            return resources_.locate(address, offset % block_size, length, trail);
        case Address::Type::file_block:
        case Address::Type::large_block:
            break;
        default:
            return fail(Code::unsupported, "address {:#x} has type {}, which holds no file data",
                        raw_address, raw_address & 7);
    }
    // A large block's address is repeated for each file block in it, with that one's flags.
    const bool large = address.type == Address::Type::large_block;
    const VolumeOffset start =
        address.start + offset % (large ? layout.large_block_size : layout.block_size);
    if (!fits(start.value, length, file_system_.span.size())) {
        return fail(Code::corrupt, "address {:#x} is outside the volume: offset {} of {} bytes",
                    raw_address, start.value, file_system_.span.size());
    }
    if (address.to_be_zeroed) return Piece{Piece::Kind::to_be_zeroed, length};
    return Piece{Piece::Kind::on_disk, length, start};
}

Result<PointerCache::Block> FileMap::pointer_block(uint64_t raw_address, Trail trail) {
    const PointerCache::Key key{cache_owner_, raw_address};
    if (auto cached = file_system_.pointers.find(key)) return cached;

    const Layout& layout = file_system_.layout;
    const Address address = TRY(decode_address(layout, raw_address));
    if (address.type != Address::Type::sub_block && address.type != Address::Type::pointer_block &&
        address.type != Address::Type::pointer2_block) {
        return fail(Code::unsupported, "address {:#x} has type {}, which is no pointer block",
                    raw_address, raw_address & 7);
    }
    const auto block = std::make_shared<const Buffer>(
        Buffer::uninitialized(layout.addresses_per_pointer_block() * layout.address_size()));
    TRY(resources_.read(address, block->bytes(), trail));
    file_system_.pointers.insert(key, block);
    return block;
}

Result<> FileMap::read(uint64_t offset, IoVector data) {
    if (!fits(offset, data.size(), size())) {
        return fail(Code::corrupt, "it has {} bytes, but should have {} at offset {}", size(),
                    data.size(), offset);
    }
    std::optional<TaskGroup> others;
    for (size_t done = 0; done < data.size();) {
        const uint64_t at = offset + done;
        const Piece piece = TRY(locate(at, data.size() - done));
        const IoVector part = data.slice(done, piece.length);
        done += piece.length;
        if (piece.kind == Piece::Kind::on_disk && done < data.size()) {
            if (!others) others.emplace(file_system_.runtime, pieces_at_once);
            TRY(others->start([=, this] { return read_piece(piece, at, part); }));
        } else {
            TRY(read_piece(piece, at, part));
        }
    }
    return others ? others->wait() : Result<>();
}

Result<> FileMap::read_piece(const Piece& piece, uint64_t offset, IoVector data) {
    if (piece.kind == Piece::Kind::on_disk) return file_system_.span.read(piece.start, data);
    if (piece.zeros()) {
        data.fill_zeros();
    } else {
        data.copy_from(addressing_.table.subspan(offset, data.size()));
    }
    return {};
}

}  // namespace vmfs::esxi
