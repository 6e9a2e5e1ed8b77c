// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/send_guard.h"

#include <dlfcn.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include <cerrno>

namespace vmfs {
namespace {

thread_local const SendGuard* current_guard = nullptr;

bool is_guarded(int fd) {
    return current_guard != nullptr && current_guard->covers(fd);
}

bool is_too_late(int fd) {
    if (!is_guarded(fd) || !current_guard->has_expired()) return false;
    errno = ETIMEDOUT;
    return true;
}

// A whole header of a command or of Data-Out, whose data segment is not empty.
bool announces_data(const uint8_t* bytes, size_t length) {
    constexpr size_t header_size = 48;
    return length == header_size && ((bytes[0] & 0x3f) == 0x01 || (bytes[0] & 0x3f) == 0x05) &&
           (bytes[5] | bytes[6] | bytes[7]) != 0;
}

}  // namespace

SendGuard::SendGuard(Runtime& runtime, int fd, Instant deadline)
    : runtime_(runtime), fd_(fd), deadline_(deadline) {
    current_guard = this;
}

SendGuard::~SendGuard() {
    current_guard = nullptr;
}

}  // namespace vmfs

extern "C" ssize_t send(int fd, const void* data, size_t length, int flags) {
    static const auto real = reinterpret_cast<decltype(&send)>(dlsym(RTLD_NEXT, "send"));
    // Its data comes with the next call, and the two are better off in one packet.
    if (vmfs::is_guarded(fd) && vmfs::announces_data(static_cast<const uint8_t*>(data), length))
        flags |= MSG_MORE;
    return vmfs::is_too_late(fd) ? -1 : real(fd, data, length, flags);
}

extern "C" ssize_t writev(int fd, const iovec* pieces, int count) {
    static const auto real = reinterpret_cast<decltype(&writev)>(dlsym(RTLD_NEXT, "writev"));
    return vmfs::is_too_late(fd) ? -1 : real(fd, pieces, count);
}
