// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/pdu_reader.h"

#include "base/units.h"

namespace vmfs {
namespace {

constexpr uint8_t nop_in = 0x20;
constexpr uint8_t scsi_response = 0x21;
constexpr uint8_t login_response = 0x23;
constexpr uint8_t asynchronous_message = 0x32;

constexpr size_t digest_size = 4;
constexpr size_t most_kept = 64 * KiB;
constexpr size_t most_login_keys = 256;

}  // namespace

std::string LoginAnswer::value_of(std::string_view key) const {
    const auto found = keys.find(key);
    return found == keys.end() ? "" : found->second;
}

bool PduReader::starts_nop_in(uint8_t first_byte) {
    return (first_byte & 0x3f) == nop_in;
}

bool PduReader::reports_target_failure() const {
    return opcode() == scsi_response && header_[2] != 0;
}

bool PduReader::reports_underflow() const {
    return opcode() == scsi_response && (header_[1] & 0x02) != 0;
}

void PduReader::consume(IoVector bytes) {
    for (size_t at = 0, step = 0; at < bytes.size(); at += step) {
        if (have_ < header_size) {
            step = std::min(header_size - have_, bytes.size() - at);
            bytes.slice(at, step).copy_to(Bytes(header_).subspan(have_, step));
            have_ += step;
            if (have_ == header_size) begin_body();
        } else {
            step = std::min(body_left_, bytes.size() - at);
            if ((opcode() == login_response || opcode() == asynchronous_message) &&
                body_.size() < most_kept)
                bytes.slice(at, step).for_each([&](Bytes piece) { body_ += text_of(piece); });
            body_left_ -= step;
        }
        if (have_ == header_size && body_left_ == 0) end_pdu();
    }
}

void PduReader::begin_body() {
    const size_t data = load_be<uint32_t>(header_, 4) & 0xffffff;
    body_left_ =
        size_t{4} * header_[4] + (has_header_digest_ ? digest_size : 0) + round_up(data, 4);
}

void PduReader::end_pdu() {
    have_ = 0;
    if (opcode() != login_response && opcode() != asynchronous_message) return;
    const std::string text = std::exchange(body_, {});
    if (opcode() == asynchronous_message) {
        // Two bytes of length come before the sense data.
        const size_t start = (has_header_digest_ ? digest_size : 0) + 2;
        if (header_[36] == 0) device_events_.push_back(text.substr(std::min(start, text.size())));
        return;
    }

    login_.has_come = true;
    login_.status = load_be<uint16_t>(header_, 36);
    for (size_t start = 0; start < text.size() && login_.keys.size() < most_login_keys;) {
        const std::string_view pair = &text[start];  // up to the next null
        if (const size_t equals = pair.find('='); equals != std::string_view::npos)
            login_.keys[std::string(pair.substr(0, equals))] = pair.substr(equals + 1);
        start += pair.size() + 1;
    }
    // Digests begin with the PDU after the login's last.
    constexpr uint8_t transit_to_full_feature = 0x83;
    if ((header_[1] & transit_to_full_feature) == transit_to_full_feature)
        has_header_digest_ = login_.value_of("HeaderDigest") == "CRC32C";
}

}  // namespace vmfs
