// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/codec.h"

namespace vmfs::flash {
namespace {

constexpr uint32_t record_version = 1;
constexpr size_t record_prefix = 16;
constexpr size_t record_suffix = 4;

}  // namespace

Encoder::Encoder(std::string_view magic) : bytes_(record_prefix) {
    INVARIANT(magic.size() == 8);
    std::memcpy(bytes_.data(), magic.data(), magic.size());
    store_le<uint32_t>(bytes_, 8, record_version);
}

void Encoder::number(uint64_t value) {
    bytes_.resize(bytes_.size() + 8);
    store_le<uint64_t>(bytes_, bytes_.size() - 8, value);
}

void Encoder::text(std::string_view value) {
    value = value.substr(0, UINT16_MAX);
    bytes_.resize(bytes_.size() + 2);
    store_le<uint16_t>(bytes_, bytes_.size() - 2, value.size());
    bytes_.insert(bytes_.end(), value.begin(), value.end());
}

Blob Encoder::finish() {
    const size_t checked = bytes_.size();
    store_le<uint32_t>(bytes_, 12, checked + record_suffix);
    const uint32_t checksum = crc32c(bytes_);
    bytes_.resize(checked + record_suffix);
    store_le<uint32_t>(bytes_, checked, checksum);
    return std::move(bytes_);
}

Blob joined(Blob record, const Blob& next) {
    record.insert(record.end(), next.begin(), next.end());
    return record;
}

Result<Decoder> Decoder::open(ConstBytes bytes, std::string_view magic, std::string_view what) {
    if (bytes.size() < record_prefix || text_of(bytes.first(8)) != magic) {
        return fail(Code::unformatted, "it is not a flash cache's {}", what);
    }
    const size_t length = load_le<uint32_t>(bytes, 12);
    if (length < record_prefix + record_suffix || length > bytes.size() ||
        crc32c(bytes.first(length - record_suffix)) !=
            load_le<uint32_t>(bytes, length - record_suffix)) {
        return fail(Code::corrupt, "the {} is damaged", what);
    }
    if (const auto version = load_le<uint32_t>(bytes, 8); version != record_version) {
        return fail(Code::unsupported,
                    "the {} has version {}, and this program knows only {}; use a newer one", what,
                    version, record_version);
    }
    return Decoder(bytes.subspan(record_prefix, length - record_prefix - record_suffix),
                   bytes.subspan(length), what);
}

ConstBytes Decoder::take(size_t length) {
    sound_ = sound_ && length <= fields_.size();
    if (!sound_) return {};
    return std::exchange(fields_, fields_.subspan(length)).first(length);
}

uint64_t Decoder::number(uint64_t most) {
    const ConstBytes field = take(8);
    sound_ = sound_ && load_le<uint64_t>(field, 0) <= most;
    return sound_ ? load_le<uint64_t>(field, 0) : 0;
}

std::string Decoder::text() {
    const ConstBytes length = take(2);
    std::string value(text_of(take(sound_ ? load_le<uint16_t>(length, 0) : 0)));
    sound_ = sound_ && value.find('\0') == std::string::npos;
    return value;
}

Result<> Decoder::finish() const {
    if (!sound_ || !fields_.empty()) return fail(Code::corrupt, "the {} is malformed", what_);
    return {};
}

}  // namespace vmfs::flash
