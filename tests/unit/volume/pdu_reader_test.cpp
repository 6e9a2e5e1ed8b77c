// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/pdu_reader.h"

#include "unit/test.h"

using namespace vmfs;
using namespace std::string_view_literals;

static std::vector<uint8_t> make_pdu(std::array<uint8_t, 3> start, std::string_view data,
                                     bool has_digest) {
    std::vector<uint8_t> bytes(PduReader::header_size + (has_digest ? 4 : 0));
    std::ranges::copy(start, bytes.begin());
    store_be<uint32_t>(bytes, 4, data.size());
    bytes.insert(bytes.end(), data.begin(), data.end());
    bytes.resize((bytes.size() + 3) / 4 * 4);
    return bytes;
}

TEST(pdus_are_followed_in_pieces_of_any_length_with_and_without_digests) {
    for (const bool digests : {false, true}) {
        for (const size_t step : {1, 7, 48, 4096}) {
            PduReader reader;
            const auto feed = [&](const std::vector<uint8_t>& pdu) {
                for (size_t at = 0; at < pdu.size(); at += step)
                    reader.consume(ConstBytes(pdu).subspan(at, std::min(step, pdu.size() - at)));
                CHECK(reader.is_between_pdus());
            };
            feed(make_pdu({0x23, 0x81}, "TargetPortalGroupTag=7\0"sv, false));
            feed(make_pdu({0x23, 0x87},
                          digests ? "HeaderDigest=CRC32C\0"sv : "HeaderDigest=None\0"sv, false));
            CHECK_EQ(reader.login().value_of("TargetPortalGroupTag"), "7");
            feed(make_pdu({0x25, 0x83, 1}, std::string(513, '\x21'), digests));
            CHECK(!reader.reports_target_failure());
            feed(make_pdu({0x21, 0x80, 1}, "", digests));
            CHECK(reader.reports_target_failure() && !reader.reports_underflow());
            feed(make_pdu({0x21, 0x82, 0}, "sense", digests));
            CHECK(!reader.reports_target_failure() && reader.reports_underflow());
            CHECK(!reader.has_device_events());
            feed(make_pdu({0x32, 0x80}, "..sensed", digests));
            CHECK(reader.take_device_events() == std::vector<std::string>{"sensed"});
        }
    }
}
