// SPDX-License-Identifier: GPL-2.0-or-later
// For LD_AUDIT: binds libiscsi's send() to the system call, as a static or hardened build of that
// library might, so that its bytes go round the program's own send().
#define _GNU_SOURCE
#include <link.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static ssize_t raw_send(int fd, const void* data, size_t length, int flags) {
    return syscall(SYS_sendto, fd, data, length, flags, NULL, 0);
}

unsigned la_version(unsigned version) {
    return version;
}

unsigned la_objopen(struct link_map* map, Lmid_t, uintptr_t*) {
    return strstr(map->l_name, "libiscsi") != NULL ? LA_FLG_BINDFROM : LA_FLG_BINDTO;
}

uintptr_t la_symbind64(Elf64_Sym* symbol, unsigned, uintptr_t*, uintptr_t*, unsigned*,
                       const char* name) {
    return strcmp(name, "send") == 0 ? (uintptr_t)raw_send : symbol->st_value;
}
