// SPDX-License-Identifier: GPL-2.0-or-later
// What all extents share, and the three that have no tables.
#include "vmdk/extent.h"

#include "base/text.h"
#include "vmdk/sparse_extent.h"
#include "vmdk/stream_extent.h"

namespace vmfs::vmdk {
namespace {

class FlatExtent final : public Extent {
public:
    using Extent::Extent;

    Result<Piece> map(uint64_t offset, uint64_t length) override {
        return Piece{Piece::Kind::stored, length, setup_.file.get(), setup_.line.offset + offset};
    }
    Result<> begin_writing() override { return {}; }
    Result<> write(uint64_t offset, IoVector data) override {
        return setup_.file->write(setup_.line.offset + offset, data, Durability::cached);
    }
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space) override {
        return setup_.file->write_zeros(setup_.line.offset + offset, length, space);
    }

    // Bytes of the file that follow the extent may be somebody else's, so they are left alone.
    Result<> resize(uint64_t size) override {
        const uint64_t end = setup_.line.offset + this->size();
        const bool ends_file = TRY(setup_.file->size()) == end;
        if (size > this->size() && !ends_file && !TRY(is_blank_after(end, size - this->size()))) {
            return fail(Code::unsupported, "the file holds other data after the extent");
        }
        if (ends_file || setup_.line.offset + size > TRY(setup_.file->size())) {
            TRY(setup_.file->resize(setup_.line.offset + size));
            TRY(setup_.file->flush());
        }
        setup_.line.size = size;
        return {};
    }

private:
    // A crash in the middle of growing leaves zeros there.
    Result<bool> is_blank_after(uint64_t offset, uint64_t length) {
        const uint64_t end = std::min(offset + length, TRY(setup_.file->size()));
        const Buffer buffer(MiB);
        while (offset < end) {
            Run run = TRY(setup_.file->describe(offset, end - offset));
            if (!run.zeros) {
                const Bytes bytes = buffer.bytes(0, run.length = std::min(run.length, MiB));
                TRY(setup_.file->read(offset, bytes));
                if (!is_zero(bytes)) return false;
            }
            offset += run.length;
        }
        return true;
    }
};

class ZeroExtent final : public Extent {
public:
    using Extent::Extent;

    Result<Piece> map(uint64_t /*offset*/, uint64_t length) override {
        return Piece{Piece::Kind::zeros, length};
    }
    Result<> begin_writing() override { return {}; }
    Result<> write(uint64_t /*offset*/, IoVector data) override {
        if (data.all_zeros()) return {};
        return fail(Code::read_only, "a ZERO extent cannot store data");
    }
    Result<> write_zeros(uint64_t /*offset*/, uint64_t /*length*/, Space /*space*/) override {
        return {};
    }
};

class ForbiddenExtent final : public Extent {
public:
    using Extent::Extent;

    Result<Piece> map(uint64_t /*offset*/, uint64_t length) override {
        return Piece{Piece::Kind::packed, length};
    }
    Result<> unpack(uint64_t /*offset*/, IoVector /*data*/) override { return begin_writing(); }
    Result<> begin_writing() override { return fail(Code::denied, "the extent is NOACCESS"); }
};

Result<std::unique_ptr<Extent>> open_flat(const ExtentSetup& setup) {
    const uint64_t size = TRY(setup.file->size());
    const uint64_t needed = setup.line.offset + setup.line.size;
    if (size >= needed) return std::make_unique<FlatExtent>(setup);
    return fail(Code::corrupt,
                "the file is cut short: it has {} bytes, and the descriptor needs {}", size,
                needed);
}

}  // namespace

bool Piece::absorb(const Piece& next) {
    if (next.kind != kind || kind == Kind::packed) return false;
    if (kind == Kind::stored && (next.file != file || next.at != at + length)) return false;
    length += next.length;
    return true;
}

void Findings::add(std::string message, bool mended) {
    constexpr size_t most_messages = 20;
    (mended ? repaired : faults)++;
    if (messages.size() < most_messages) {
        messages.push_back(std::move(message) + (mended ? " (repaired)" : ""));
    }
}

Result<std::unique_ptr<Extent>> Extent::open(const ExtentSetup& setup) {
    const ExtentLine& line = setup.line;
    if (line.access == Access::none) return std::make_unique<ForbiddenExtent>(setup);
    if (line.type == ExtentType::zero) return std::make_unique<ZeroExtent>(setup);
    if (is_flat(line.type)) return open_flat(setup);
    if (line.type == ExtentType::se_sparse) return open_se_sparse(setup);
    const SparseHeader header = TRY(SparseHeader::read(*setup.file));
    if (header.capacity < line.size) {
        return fail(Code::corrupt, "it holds {} sectors, and the descriptor needs {}",
                    header.capacity / sector_size, line.size / sector_size);
    }
    return header.compressed ? StreamExtent::open(setup, header)
                             : SparseExtent::open(setup, header);
}

Result<> Extent::unpack(uint64_t /*offset*/, IoVector /*data*/) {
    return fail(Code::unsupported, "the extent has no compressed grains");
}

Result<> Extent::write(uint64_t /*offset*/, IoVector /*data*/) {
    return fail(Code::read_only, "the extent cannot be written");
}

Result<> Extent::write_zeros(uint64_t offset, uint64_t length, Space /*space*/) {
    const Buffer zeros(std::min(length, MiB));
    while (length > 0) {
        const uint64_t step = std::min(length, MiB - offset % MiB);
        TRY(write(offset, zeros.bytes(0, step)));
        offset += step;
        length -= step;
    }
    return {};
}

Result<> Extent::resize(uint64_t /*size*/) {
    return fail(Code::unsupported, "this kind of extent cannot be resized");
}

Result<> Extent::make_empty() {
    return fail(Code::unsupported, "this kind of extent cannot be emptied");
}

Result<> Extent::check(Repair /*repair*/, Findings& /*findings*/) {
    return {};
}

Result<> Extent::read_parent(uint64_t offset, IoVector data) const {
    ByteStore* parent = setup_.context.parent;
    if (parent != nullptr) return parent->read(setup_.start + offset, data);
    data.fill_zeros();
    return {};
}

void Extent::check_by_reading(Findings& findings) {
    const Buffer grain(grain_size());
    findings.grains += divide_up(size(), grain_size());
    const auto step = [&](uint64_t offset) -> Result<uint64_t> {
        const Piece piece = TRY(map(offset, size() - offset));
        if (piece.kind == Piece::Kind::packed) TRY(unpack(offset, grain.bytes(0, piece.length)));
        if (piece.kind == Piece::Kind::packed || piece.kind == Piece::Kind::stored) {
            findings.allocated_grains += divide_up(piece.length, grain_size());
        }
        return piece.length;
    };
    std::string last;
    for (uint64_t offset = 0; offset < size();) {
        const Result<uint64_t> length = step(offset);
        // A bad table fails each of its grains in the same words.
        if (!length && length.error().message != last) {
            findings.add(setup_.path + ": " + (last = length.error().message), false);
        }
        offset += length.value_or(grain_size());
    }
}

Result<> charge_directory(LinkContext& context, uint64_t bytes) {
    if (context.directory_bytes + bytes > max_directory_bytes) {
        return fail(Code::too_large, "the link's grain directories are over the limit of {}",
                    human_size(max_directory_bytes));
    }
    context.directory_bytes += bytes;
    return {};
}

}  // namespace vmfs::vmdk
