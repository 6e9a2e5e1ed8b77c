// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/stream_writer.h"

#include <libdeflate.h>

#include <algorithm>

#include "base/text.h"

namespace vmfs::vmdk {
namespace {

// Within a few percent of zlib's default size, at several times its speed.
constexpr int compression_level = 4;
constexpr size_t most_partial_grains = 256;
constexpr size_t output_batch = MiB;

// The marker and the compressed bytes, padded to whole sectors.
std::string pack_grain(uint64_t start, ConstBytes plain) {
    const std::unique_ptr<libdeflate_compressor, decltype(&libdeflate_free_compressor)> engine(
        libdeflate_alloc_compressor(compression_level), libdeflate_free_compressor);
    INVARIANT(engine != nullptr);
    const size_t most = libdeflate_zlib_compress_bound(engine.get(), plain.size());
    std::string packed(grain_marker_size + most, '\0');
    const size_t size = libdeflate_zlib_compress(engine.get(), plain.data(), plain.size(),
                                                 &packed[grain_marker_size], most);
    INVARIANT(size != 0);
    store_le<uint64_t>(writable_bytes(packed), 0, start / sector_size);
    store_le<uint32_t>(writable_bytes(packed), 8, static_cast<uint32_t>(size));
    packed.resize(grain_marker_size + size);
    packed.resize(round_up(packed.size(), sector_size));
    return packed;
}

}  // namespace

struct StreamWriter::Grain {
    Grain(Runtime& runtime, uint64_t offset, size_t size)
        : start(offset),
          plain(Buffer::uninitialized(size)),
          given(size / sector_size),
          done(runtime) {}

    const uint64_t start;
    Buffer plain;
    std::vector<bool> given;  // for each sector
    std::string packed;
    Event done;
};

StreamWriter::StreamWriter(const ExtentSetup& setup, SparseHeader footer, ReadParent read_parent)
    : setup_(setup),
      footer_(std::move(footer)),
      read_parent_(std::move(read_parent)),
      directory_(footer_.directory_size() / 4),
      output_at_(footer_.directory_at - sector_size) {}

Result<> StreamWriter::write(uint64_t offset, IoVector data) {
    TRY(health_);
    while (data.size() > 0) {
        const size_t length =
            std::min(data.size(), footer_.grain_size - offset % footer_.grain_size);
        TRY(gather(offset, data.slice(0, length)));
        offset += length;
        data = data.slice(length, data.size() - length);
    }
    return {};
}

Result<> StreamWriter::gather(uint64_t offset, IoVector data) {
    const uint64_t index = offset / footer_.grain_size;
    const uint64_t start = index * footer_.grain_size;
    const auto table = sealed_.find(index / footer_.table_entries);
    if (table != sealed_.end() && table->second[index % footer_.table_entries]) {
        return fail(Code::read_only, "a stream's grain cannot be written twice (sector {})",
                    start / sector_size);
    }
    if (!partial_.contains(index)) {
        if (partial_.size() == most_partial_grains) TRY(seal(partial_.begin()->first));
        const size_t size = std::min(footer_.grain_size, setup_.line.size - start);
        auto grain = std::make_shared<Grain>(setup_.context.environment.runtime, start, size);
        if (data.size() < size) TRY(read_parent_(start, grain->plain));
        partial_[index] = std::move(grain);
    }
    Grain& grain = *partial_[index];
    data.copy_to(grain.plain.bytes(offset - start, data.size()));
    std::fill_n(grain.given.begin() + static_cast<ptrdiff_t>((offset - start) / sector_size),
                data.size() / sector_size, true);
    if (std::count(grain.given.begin(), grain.given.end(), false) != 0) return {};
    return seal(index);
}

Result<> StreamWriter::seal(uint64_t index) {
    std::shared_ptr<Grain> grain = std::move(partial_.extract(index).mapped());
    const bool has_parent = setup_.context.is_delta || setup_.context.parent != nullptr;
    if (!has_parent && is_zero(grain->plain.bytes())) return {};
    std::vector<bool>& sealed = sealed_[index / footer_.table_entries];
    sealed.resize(footer_.table_entries);
    sealed[index % footer_.table_entries] = true;

    // This task outlives the request, so it touches nothing but its grain.
    Runtime& runtime = setup_.context.environment.runtime;
    runtime.current_loop().spawn([&runtime, grain] {
        runtime.offload([&] { grain->packed = pack_grain(grain->start, grain->plain.bytes()); });
        grain->done.set();
    });
    compressing_.push_back(std::move(grain));
    return health_ = append_until(size_t{4} * setup_.context.environment.cores);
}

Result<> StreamWriter::append_until(size_t waiting) {
    for (; compressing_.size() > waiting; compressing_.pop_front()) {
        compressing_.front()->done.wait();
        TRY(append(*compressing_.front()));
    }
    return {};
}

Result<uint32_t> StreamWriter::next_sector() const {
    const uint64_t at = output_at_ + output_.size();
    if (at + sector_size < max_sparse_file_size) return static_cast<uint32_t>(at / sector_size);
    return fail(Code::no_space, "the stream has reached the format's limit of {}",
                human_size(max_sparse_file_size));
}

Result<> StreamWriter::append(const Grain& grain) {
    const uint64_t index = grain.start / footer_.table_span();
    if (index != table_index_) TRY(append_table());
    if (table_.empty()) {
        table_.resize(footer_.table_entries);
        table_index_ = index;
        if (directory_[index] != 0) {
            TRY(write_out());
            TRY(setup_.file->read(directory_[index] * sector_size, table_bytes(table_)));
        }
    }
    table_[grain.start / footer_.grain_size % footer_.table_entries] = TRY(next_sector());
    output_ += grain.packed;
    return output_.size() >= output_batch ? write_out() : Result<>();
}

Result<> StreamWriter::append_table() {
    if (table_.empty()) return {};
    directory_[table_index_] = TRY(next_sector()) + 1;
    output_ += marked(Marker::table, table_bytes(table_));
    table_.clear();
    return {};
}

Result<> StreamWriter::write_out() {
    if (output_.empty()) return {};
    // An export that stops half-way must not pass for a whole one.
    if (std::exchange(has_ending_, false)) TRY(setup_.file->resize(output_at_));
    TRY(setup_.file->write(output_at_, bytes_of(output_), Durability::cached));
    output_at_ += output_.size();
    output_.clear();
    return {};
}

Result<> StreamWriter::write_ending() {
    while (!partial_.empty()) TRY(seal(partial_.begin()->first));
    TRY(append_until(0));
    TRY(append_table());
    TRY(write_out());
    if (has_ending_) return {};
    TRY(setup_.file->flush());
    footer_.directory_at = output_at_ + sector_size;
    const std::string ending =
        marked(Marker::directory, table_bytes(directory_)) + stream_ending(footer_);
    has_ending_ = true;
    return setup_.file->write(output_at_, bytes_of(ending), Durability::cached);
}

Result<> StreamWriter::finish() {
    TRY(health_);
    return health_ = write_ending();
}

}  // namespace vmfs::vmdk
