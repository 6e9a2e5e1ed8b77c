// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/wire.h"

#include <array>

namespace vmfs::flash {
namespace {

constexpr std::string_view wire_magic = "VFCP";
constexpr std::string_view greeting_magic = "VMFSFHEL";
constexpr uint16_t wire_version = 1;

}  // namespace

std::array<uint8_t, Message::size> Message::encode() const {
    std::array<uint8_t, size> bytes{};
    std::memcpy(bytes.data(), wire_magic.data(), wire_magic.size());
    store_le<uint16_t>(bytes, 4, wire_version);
    bytes[6] = static_cast<uint8_t>(verb);
    store_le<uint64_t>(bytes, 8, offset);
    store_le<uint32_t>(bytes, 16, count);
    store_le<uint32_t>(bytes, 20, payload);
    return bytes;
}

Result<Message> Message::decode(ConstBytes bytes) {
    if (bytes.size() != size || text_of(bytes.first(4)) != wire_magic)
        return fail(Code::unformatted, "the other side does not speak the flash cache's protocol");
    if (const auto version = load_le<uint16_t>(bytes, 4); version != wire_version) {
        return fail(Code::unsupported, "the other side speaks version {} of the protocol, not {}",
                    version, wire_version);
    }
    const Message message{static_cast<Verb>(bytes[6]), load_le<uint64_t>(bytes, 8),
                          load_le<uint32_t>(bytes, 16), load_le<uint32_t>(bytes, 20)};
    if (message.payload > most_payload)
        return fail(Code::too_large, "a message of {} bytes is too long", message.payload);
    return message;
}

Result<> send_message(Stream& stream, Message message, ConstBytes payload, Duration patience) {
    message.payload = payload.size();
    return stream.send(message.encode(), payload, patience);
}

Result<Message> receive_message(Stream& stream, Duration patience) {
    std::array<uint8_t, Message::size> bytes{};
    TRY(stream.receive(bytes, patience));
    return Message::decode(bytes);
}

Blob Greeting::encode() const {
    Encoder to(greeting_magic);
    to.text(host);
    to.text(folder);
    to.number(size);
    return to.finish();
}

Result<Greeting> Greeting::decode(ConstBytes bytes) {
    Decoder from = TRY(Decoder::open(bytes, greeting_magic, "greeting"));
    Greeting greeting{from.text(), from.text(), from.number(most_log_size)};
    TRY(from.finish());
    return greeting;
}

}  // namespace vmfs::flash
