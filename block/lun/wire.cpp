// SPDX-License-Identifier: GPL-2.0-or-later
// The fortified headers define recv() themselves.
#undef _FORTIFY_SOURCE

#include "lun/wire.h"

#include <dlfcn.h>
#include <sys/socket.h>

#include <boost/container/small_vector.hpp>
#include <cerrno>
#include <climits>

#include "base/io_vector.h"
#include "base/units.h"

namespace vmfs {
namespace {

// Longer data costs more to copy than a system call does.
constexpr size_t longest_copied = 16 * KiB;
constexpr size_t wire_buffer_size = 128 * KiB;
constexpr size_t pdu_header_room = 52;  // with its digest
constexpr size_t most_pieces = IOV_MAX - 1;

using Pieces = boost::container::small_vector<iovec, 34>;

thread_local Wire* wire_in_use = nullptr;

Wire* wire_of(int fd) {
    return wire_in_use != nullptr && wire_in_use->fd() == fd ? wire_in_use : nullptr;
}

size_t length_of(std::span<const iovec> pieces) {
    size_t length = 0;
    for (const iovec& piece : pieces) length += piece.iov_len;
    return length;
}

ssize_t failure_with(int number) {
    errno = number;
    return -1;
}

}  // namespace

Wire::Wire(Runtime& runtime, int fd, PduReader* reader)
    : runtime_(runtime), fd_(fd), reader_(reader), in_(Buffer::uninitialized(wire_buffer_size)) {}

bool Wire::is_installed() {
    const auto base_of = [](const void* symbol) {
        Dl_info found{};
        return dladdr(symbol, &found) != 0 ? found.dli_fbase : nullptr;
    };
    static const bool verdict =
        std::ranges::all_of(std::array{"send", "writev", "recv", "readv"}, [&](const char* name) {
            return base_of(dlsym(RTLD_DEFAULT, name)) == base_of(&wire_buffer_size);
        });
    return verdict;
}

Wire::Use::Use(Wire& wire, Instant deadline) {
    wire.deadline_ = deadline;
    wire.is_drained_ = false;
    wire_in_use = &wire;
}

Wire::Use::~Use() {
    wire_in_use = nullptr;
}

// Sends what has been gathered, and then `pieces`. Returns how much of those went.
ssize_t Wire::send_with(std::span<const iovec> pieces) {
    Pieces all;
    if (unsent() > 0) all.push_back({&out_[out_start_], unsent()});
    all.insert(all.end(), pieces.begin(), pieces.end());
    const msghdr message{.msg_iov = all.data(), .msg_iovlen = all.size()};
    if (has_expired()) return failure_with(ETIMEDOUT);
    const ssize_t sent = sendmsg(fd_, &message, MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent < 0) return errno == EINTR ? failure_with(EAGAIN) : sent;
    has_sent_ = true;
    const ssize_t gathered = std::min(sent, static_cast<ssize_t>(unsent()));
    out_start_ += gathered;
    if (unsent() == 0) {
        out_.clear();
        out_start_ = 0;
        if (out_.capacity() > 2 * wire_buffer_size) out_.shrink_to_fit();
    }
    return sent == gathered && !pieces.empty() ? failure_with(EAGAIN) : sent - gathered;
}

ssize_t Wire::write(std::span<const iovec> pieces) {
    pieces = pieces.first(std::min(pieces.size(), most_pieces));
    const size_t length = length_of(pieces);
    if (!keeps_all_) {
        // An idle target wakes for the header while the data is still being copied.
        if (length > longest_copied && is_target_idle_ && unsent() <= pdu_header_room && !flush())
            return -1;
        if (length > longest_copied || out_.size() + length > wire_buffer_size)
            return send_with(pieces);
    }
    IoVector(pieces, 0, length).for_each([&](Bytes piece) {
        out_.insert(out_.end(), piece.begin(), piece.end());
    });
    if (edit_ != nullptr) std::exchange(edit_, nullptr)(out_);
    return static_cast<ssize_t>(length);
}

bool Wire::flush() {
    return unsent() == 0 || send_with({}) >= 0 || errno == EAGAIN;
}

bool Wire::is_at_ping() const {
    if (reader_ == nullptr) return false;
    if (!reader_->is_between_pdus()) return reader_->is_within_nop_in();
    return unread() > 0 && PduReader::starts_nop_in(in_.data()[in_start_]);
}

void Wire::take_over(const std::function<void()>& write_queue) {
    keeps_all_ = true;
    write_queue();
    keeps_all_ = false;
}

// Fills `pieces`, and then up to `ahead` bytes of the buffer, which must be empty. Returns how much
// came in all.
ssize_t Wire::receive(std::span<const iovec> pieces, size_t ahead) {
    if (is_drained_) return failure_with(EAGAIN);
    Pieces all(pieces.begin(), pieces.end());
    all.push_back({in_.data(), ahead});
    msghdr message{.msg_iov = all.data(), .msg_iovlen = all.size()};
    const ssize_t received = recvmsg(fd_, &message, MSG_DONTWAIT);
    is_drained_ = true;
    if (received <= 0) return received;
    in_start_ = 0;
    in_end_ = received - std::min<size_t>(received, length_of(pieces));
    is_drained_ = in_end_ < ahead;
    return received;
}

ssize_t Wire::deliver(std::span<const iovec> pieces) {
    const size_t wanted = length_of(pieces);
    if (wanted > pdu_header_room) has_long_reads_ = wanted > longest_copied;
    const bool starts_pdu = reader_ != nullptr && reader_->is_between_pdus();
    if (unread() == 0) {
        // Among long segments it reads ahead only as far as a status and the next header.
        const size_t ahead = has_long_reads_ ? (starts_pdu ? 3 : 2) * pdu_header_room : in_.size();
        // A header goes through the buffer, since it may have to wait there.
        const ssize_t received = receive(starts_pdu ? pieces.first(0) : pieces, ahead);
        if (received <= 0 || !starts_pdu) return received - static_cast<ssize_t>(unread());
    }
    if (starts_pdu && is_at_ping() && !std::exchange(is_ping_admitted_, false))
        return failure_with(EAGAIN);
    const size_t length = std::min(wanted, unread());
    IoVector(pieces, 0, length).copy_from(in_.bytes(in_start_, length));
    in_start_ += length;
    return static_cast<ssize_t>(length);
}

ssize_t Wire::read(std::span<const iovec> pieces) {
    pieces = pieces.first(std::min(pieces.size(), most_pieces));
    const ssize_t length = deliver(pieces);
    if (length > 0 && reader_ != nullptr) reader_->consume(IoVector(pieces, 0, length));
    return length;
}

}  // namespace vmfs

extern "C" ssize_t send(int fd, const void* data, size_t length, int flags) {
    static const auto real = reinterpret_cast<decltype(&send)>(dlsym(RTLD_NEXT, "send"));
    vmfs::Wire* wire = vmfs::wire_of(fd);
    const iovec piece{const_cast<void*>(data), length};
    return wire != nullptr ? wire->write({&piece, 1}) : real(fd, data, length, flags);
}

extern "C" ssize_t writev(int fd, const iovec* pieces, int count) {
    static const auto real = reinterpret_cast<decltype(&writev)>(dlsym(RTLD_NEXT, "writev"));
    vmfs::Wire* wire = vmfs::wire_of(fd);
    return wire != nullptr ? wire->write({pieces, static_cast<size_t>(count)})
                           : real(fd, pieces, count);
}

extern "C" ssize_t recv(int fd, void* data, size_t length, int flags) {
    static const auto real = reinterpret_cast<decltype(&recv)>(dlsym(RTLD_NEXT, "recv"));
    vmfs::Wire* wire = vmfs::wire_of(fd);
    const iovec piece{data, length};
    return wire != nullptr ? wire->read({&piece, 1}) : real(fd, data, length, flags);
}

extern "C" ssize_t readv(int fd, const iovec* pieces, int count) {
    static const auto real = reinterpret_cast<decltype(&readv)>(dlsym(RTLD_NEXT, "readv"));
    vmfs::Wire* wire = vmfs::wire_of(fd);
    return wire != nullptr ? wire->read({pieces, static_cast<size_t>(count)})
                           : real(fd, pieces, count);
}
