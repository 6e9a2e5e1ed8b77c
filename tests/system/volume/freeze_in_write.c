// SPDX-License-Identifier: GPL-2.0-or-later
// Preloaded into a member: stops it between the header and the data of its first 3 KiB write.
#define _GNU_SOURCE
#include <signal.h>
#include <string.h>
#include <sys/socket.h>

ssize_t send(int fd, const void* data, size_t length, int flags) {
    static int has_stopped;
    const ssize_t sent = sendto(fd, data, length, flags, (struct sockaddr*)NULL, 0);
    const unsigned char* header = data;
    const int is_command = length == 48 && (header[0] & 0x3f) == 0x01;
    if (is_command && !has_stopped && memcmp(header + 5, "\x00\x0c\x00", 3) == 0) {
        has_stopped = 1;
        raise(SIGSTOP);
    }
    return sent;
}
