// Preloaded into tgtd. The first write of a page of the letter H waits for twelve seconds in the
// backing store, as on a disk with a weak sector.
#define _GNU_SOURCE
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static _Atomic int writes_held;

ssize_t pwrite64(int fd, const void* data, size_t length, off64_t offset) {
    if (length == 4096 && memcmp(data, "HHHH", 4) == 0 && writes_held++ == 0) sleep(12);
    return syscall(SYS_pwrite64, fd, data, length, offset);
}
