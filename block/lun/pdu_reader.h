// SPDX-License-Identifier: GPL-2.0-or-later
// Follows the iSCSI PDUs that go to libiscsi (RFC 7143, section 11), for what it drops of them:
// a SCSI Response's Response byte, asynchronous messages, and most of the login's result.
#pragma once

#include <array>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "base/io_vector.h"

namespace vmfs {

struct LoginAnswer {
    bool has_come = false;
    uint16_t status = 0;  // its class in the high byte, and its detail in the low
    std::map<std::string, std::string, std::less<>> keys;  // of all its PDUs

    // Empty if the target has not sent it.
    [[nodiscard]] std::string value_of(std::string_view key) const;
};

class PduReader {
public:
    static constexpr size_t header_size = 48;

    static bool starts_nop_in(uint8_t first_byte);

    // The next bytes from the target, in pieces of any length.
    void consume(IoVector bytes);

    [[nodiscard]] bool is_between_pdus() const { return have_ == 0; }
    [[nodiscard]] bool is_within_nop_in() const { return have_ > 0 && starts_nop_in(header_[0]); }

    // About the last PDU, if that is a SCSI Response.
    [[nodiscard]] bool reports_target_failure() const;
    [[nodiscard]] bool reports_underflow() const;

    // The sense data of each SCSI asynchronous event that has come since the last call.
    [[nodiscard]] bool has_device_events() const { return !device_events_.empty(); }
    std::vector<std::string> take_device_events() { return std::exchange(device_events_, {}); }
    [[nodiscard]] const LoginAnswer& login() const { return login_; }

private:
    [[nodiscard]] uint8_t opcode() const { return header_[0] & 0x3f; }
    void begin_body();
    void end_pdu();

    std::array<uint8_t, header_size> header_{};
    size_t have_ = 0;       // bytes of the header
    size_t body_left_ = 0;  // all that follows the header
    bool has_header_digest_ = false;
    std::vector<std::string> device_events_;
    std::string body_;  // of a login response or an asynchronous message
    LoginAnswer login_;
};

}  // namespace vmfs
