// SPDX-License-Identifier: GPL-2.0-or-later
#include "esxi/address.h"

namespace vmfs::esxi {
namespace {

// Hands out an address's fields, and remembers which bits no field has claimed.
class AddressBits {
public:
    explicit AddressBits(uint64_t raw) : left_(raw) {}

    uint64_t take(unsigned low, unsigned high) {
        const uint64_t mask = (uint64_t{2} << (high - low)) - 1;
        const uint64_t value = left_ >> low & mask;
        left_ &= ~(mask << low);
        return value;
    }
    // A shared block is read like any other.
    void skip_copy_on_write(unsigned bit) { take(bit, bit); }
    [[nodiscard]] uint64_t left() const { return left_; }

private:
    uint64_t left_;
};

// Each returns false if the version has no such type.
bool take_vmfs5_fields(const Layout& layout, AddressBits& bits, Address& address) {
    switch (address.type) {
        case Address::Type::file_block:
            bits.skip_copy_on_write(4);
            address.to_be_zeroed = bits.take(5, 5) != 0;
            address.start = {bits.take(6, 31) * layout.block_size};
            return true;
        case Address::Type::sub_block:
            if (layout.dense_sub_blocks) address.resource = 16 * bits.take(3, 4);
            [[fallthrough]];
        case Address::Type::pointer_block:
        case Address::Type::pointer2_block:
            bits.skip_copy_on_write(5);
            address.cluster = bits.take(6, 27);
            address.resource += bits.take(28, 31);
            return true;
        default:
            return false;
    }
}

bool take_vmfs6_fields(const Layout& layout, AddressBits& bits, Address& address) {
    bits.skip_copy_on_write(5);
    switch (address.type) {
        case Address::Type::file_block:
            address.to_be_zeroed = bits.take(7, 7) != 0;
            address.cluster = bits.take(15, 45);
            address.resource = bits.take(51, 63);
            address.start = {(address.cluster * layout.blocks_per_cluster + address.resource) *
                             layout.block_size};
            return true;
        case Address::Type::large_block:
            address.to_be_zeroed = bits.take(7, 7) != 0;
            address.start = {bits.take(15, 45) * layout.large_block_size};
            return true;
        case Address::Type::sub_block:
        case Address::Type::pointer_block:
        case Address::Type::pointer2_block:
            address.cluster = bits.take(6, 41);
            address.resource = bits.take(56, 63);
            return true;
        default:
            return false;
    }
}

}  // namespace

Result<Address> decode_address(const Layout& layout, uint64_t raw) {
    if (raw == 0) return Address{};
    AddressBits bits(raw);
    Address address{.raw = raw, .type = static_cast<Address::Type>(bits.take(0, 2))};
    if (address.type == Address::Type::descriptor) {
        address.cluster = bits.take(6, 21);
        address.resource = bits.take(22, 31);
    } else if (!(layout.vmfs6 ? take_vmfs6_fields : take_vmfs5_fields)(layout, bits, address)) {
        return fail(Code::unsupported, "address {:#x} has the unknown type {}", raw, raw & 7);
    }
    if (bits.left() != 0) {
        return fail(Code::unsupported, "address {:#x} has the unknown flags {:#x}", raw,
                    bits.left());
    }
    if (layout.vmfs6 && address.type == Address::Type::file_block &&
        address.resource >= layout.blocks_per_cluster) {
        return fail(Code::corrupt, "address {:#x} names block {} of a cluster of {}", raw,
                    address.resource, layout.blocks_per_cluster);
    }
    return address;
}

}  // namespace vmfs::esxi
