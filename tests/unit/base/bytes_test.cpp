// SPDX-License-Identifier: GPL-2.0-or-later
#include <array>

#include "base/io_vector.h"
#include "unit/test.h"

using namespace vmfs;

TEST(crc32c_gives_the_standard_check_value_in_one_piece_or_two) {
    CHECK_EQ(crc32c(bytes_of("123456789")), 0xe3069283U);
    CHECK_EQ(crc32c(bytes_of("6789"), crc32c(bytes_of("12345"))), 0xe3069283U);
}

TEST(integers_are_stored_in_the_named_byte_order) {
    std::array<uint8_t, 6> bytes{};
    store_le<uint16_t>(bytes, 0, 0x0102);
    store_be<uint32_t>(bytes, 2, 0x03040506);
    CHECK(bytes == std::array<uint8_t, 6>{2, 1, 3, 4, 5, 6});
    CHECK_EQ(load_be<uint16_t>(bytes, 0), 0x0201);
    CHECK_EQ(load_le<uint32_t>(bytes, 2), 0x06050403);
}

TEST(a_slice_spans_the_pieces_of_a_vector) {
    std::string first = "abc";
    std::string second = "defg";
    const std::array<iovec, 2> parts{{{first.data(), 3}, {second.data(), 4}}};
    const IoVector middle = IoVector(parts, 1, 6).slice(1, 3);
    middle.copy_from(bytes_of("XYZ"));
    CHECK_EQ(first + second, "abXYZfg");
    CHECK(!middle.all_zeros());
    middle.fill_zeros();
    CHECK(middle.all_zeros());
}
