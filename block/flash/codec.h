// SPDX-License-Identifier: GPL-2.0-or-later
// Records of varying length: little-endian numbers, and texts that follow their 16-bit length.
#pragma once

#include <string>
#include <vector>

#include "base/bytes.h"

namespace vmfs::flash {

using Blob = std::vector<uint8_t>;

// A record is an 8-byte magic, a version, its whole length, its fields and a CRC-32C.
class Encoder {
public:
    explicit Encoder(std::string_view magic);

    void number(uint64_t value);
    void text(std::string_view value);
    Blob finish();

private:
    Blob bytes_;
};

Blob joined(Blob record, const Blob& next);

// A field that is missing or out of range reads as zero, and makes finish() fail.
class Decoder {
public:
    // `bytes` may go on after the record. `what` names it in messages.
    static Result<Decoder> open(ConstBytes bytes, std::string_view magic, std::string_view what);

    // What follows the record. A reader of the first release ignores it, so additions go there.
    [[nodiscard]] ConstBytes rest() const { return rest_; }

    uint64_t number(uint64_t most = UINT64_MAX);
    std::string text();
    [[nodiscard]] Result<> finish() const;

private:
    Decoder(ConstBytes fields, ConstBytes rest, std::string_view what)
        : fields_(fields), rest_(rest), what_(what) {}
    ConstBytes take(size_t length);

    ConstBytes fields_;
    ConstBytes rest_;
    std::string_view what_;
    bool sound_ = true;
};

}  // namespace vmfs::flash
