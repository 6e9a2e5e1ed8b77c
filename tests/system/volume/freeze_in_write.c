// SPDX-License-Identifier: GPL-2.0-or-later
// Preloaded into a member: stops it between the header and the data of its first 3 KiB write.
#define _GNU_SOURCE
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t sendmsg(int fd, const struct msghdr* message, int flags) {
    static int has_stopped;
    const unsigned char* header = message->msg_iov[0].iov_base;
    const int is_command = message->msg_iov[0].iov_len >= 48 && (header[0] & 0x3f) == 0x01;
    if (!is_command || has_stopped || memcmp(header + 5, "\x00\x0c\x00", 3) != 0)
        return syscall(SYS_sendmsg, fd, message, flags);
    has_stopped = 1;
    const ssize_t sent = syscall(SYS_sendto, fd, header, 48, flags, NULL, 0);
    raise(SIGSTOP);
    return sent;
}
