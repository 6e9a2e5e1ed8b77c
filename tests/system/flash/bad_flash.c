// SPDX-License-Identifier: GPL-2.0-or-later
// Preloaded into QEMU: spoils its I/O on logs, as the first letter of the file $FLASH_FAULT says:
// it fails, hangs or is slow.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

static char fault(void) {
    char letter = 0;
    const int fd = open(getenv("FLASH_FAULT"), O_RDONLY | O_CLOEXEC);
    if (fd < 0) return 0;
    if (read(fd, &letter, 1) != 1) letter = 0;
    close(fd);
    return letter;
}

static int fails(int fd) {
    char link[32];
    char path[4096];
    snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    const ssize_t length = readlink(link, path, sizeof(path));
    if (length < 4 || memcmp(path + length - 4, ".log", 4) != 0) return 0;
    while (fault() == 'h') usleep(10000);
    if (fault() == 's') usleep(40000);
    if (fault() != 'f') return 0;
    errno = EIO;
    return 1;
}

int io_submit(aio_context_t context, long count, struct iocb** requests) {
    if (count > 0 && fails((int)requests[0]->aio_fildes)) return -EIO;
    const long sent = syscall(SYS_io_submit, context, count, requests);
    return sent < 0 ? -errno : (int)sent;
}

ssize_t preadv64(int fd, const struct iovec* parts, int count, off64_t offset) {
    return fails(fd) ? -1 : syscall(SYS_preadv, fd, parts, count, offset, 0);
}

ssize_t pwritev64v2(int fd, const struct iovec* parts, int count, off64_t offset, int flags) {
    return fails(fd) ? -1 : syscall(SYS_pwritev2, fd, parts, count, offset, 0, flags);
}

int fdatasync(int fd) {
    return fails(fd) ? -1 : (int)syscall(SYS_fdatasync, fd);
}
