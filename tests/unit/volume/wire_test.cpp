// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/wire.h"

#include <sys/socket.h>
#include <unistd.h>

#include "base/sync.h"
#include "sim/simulator.h"
#include "unit/test.h"

using namespace vmfs;

static void on_sockets(const std::function<void(sim::Process&, int, int)>& body) {
    sim::simulate([&](sim::Process& process) {
        std::array<int, 2> ends{};
        CHECK_EQ(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()), 0);
        body(process, ends[0], ends[1]);
        for (const int end : ends) close(end);
    });
}

TEST(a_wire_sends_no_byte_after_the_deadline) {
    on_sockets([](sim::Process& process, int near, int far) {
        std::vector<uint8_t> bytes(64 << 10);
        const iovec long_piece{bytes.data(), bytes.size()};
        Wire wire(process, near);
        const Wire::Use use(wire, process.now() + 1s);
        CHECK_EQ(send(near, bytes.data(), 3, 0), 3);
        CHECK(wire.flush());
        CHECK_EQ(send(near, bytes.data(), 5, 0), 5);
        process.sleep(1s);
        CHECK(!wire.flush());
        CHECK_EQ(writev(near, &long_piece, 1), -1);
        CHECK_EQ(recv(far, bytes.data(), bytes.size(), 0), 3);
        CHECK_EQ(writev(far, &long_piece, 1), 64 << 10);
    });
}

TEST(a_short_read_from_what_was_read_ahead_does_not_mean_that_the_socket_is_empty) {
    on_sockets([](sim::Process& process, int near, int far) {
        std::vector<uint8_t> bytes(32 << 10);
        const auto length = static_cast<ssize_t>(bytes.size());
        for (int turn = 0; turn < 2; turn++)
            CHECK_EQ(send(far, bytes.data(), bytes.size(), 0), length);
        Wire wire(process, near);
        const Wire::Use use(wire, forever);
        CHECK_EQ(recv(near, bytes.data(), bytes.size(), 0), length);
        const ssize_t ahead = recv(near, bytes.data(), bytes.size(), 0);
        CHECK(ahead < length && wire.unread() == 0 && !wire.is_drained());
        CHECK_EQ(recv(near, bytes.data(), bytes.size(), 0), length - ahead);
        CHECK(wire.is_drained());
    });
}

TEST(wires_deliver_any_mix_of_lengths_in_order_through_a_socket_that_fills) {
    on_sockets([](sim::Process& process, int near, int far) {
        std::vector<uint8_t> sent(8 << 20);
        for (size_t at = 0; at < sent.size(); at += 8)
            store_le<uint64_t>(sent, at, process.random());
        std::vector<uint8_t> received(sent.size());
        // Moves `at` on through a few calls of any length, each in two pieces.
        const auto advance = [&](Bytes all, size_t& at, const auto& call) {
            for (uint64_t left = process.random_below(40); left > 0 && at < all.size(); left--) {
                const size_t length = std::min(
                    all.size() - at, 1 + process.random_below(left % 3 == 0 ? 90'000 : 60));
                const std::array<iovec, 2> pieces{
                    {{&all[at], length / 2}, {&all[at + length / 2], length - length / 2}}};
                const ssize_t done = call(pieces.data());
                if (done < 0) CHECK_EQ(errno, EAGAIN);
                at += std::max<ssize_t>(done, 0);
            }
        };
        Wire out(process, near);
        Wire in(process, far);
        for (size_t written = 0, read = 0; read < sent.size();) {
            {
                const Wire::Use use(out, forever);
                out.set_target_idle(process.random_below(2) == 0);
                advance(sent, written,
                        [&](const iovec* pieces) { return writev(near, pieces, 2); });
                CHECK(out.flush());
            }
            const Wire::Use use(in, forever);
            advance(received, read, [&](const iovec* pieces) { return readv(far, pieces, 2); });
        }
        CHECK(received == sent);
    });
}
