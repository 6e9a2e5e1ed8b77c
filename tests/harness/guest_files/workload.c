// SPDX-License-Identifier: GPL-2.0-or-later
// Disk workloads for the test guest. All I/O is direct, one request at a time.
//
//   workload write PATH OFFSET SIZE BLOCK SEED COUNT PROGRESS
//       Writes seeded blocks at random, reads earlier ones back between them, and flushes now and
//       then. It ends after COUNT writes or at SIGTERM, checks every block, and prints its count.
//   workload check PATH OFFSET SIZE BLOCK SEED COUNT
//       Checks that PATH holds what the first COUNT of those writes left.
//   workload sequential|reverse|random|two-stream PATH OFFSET SIZE BLOCK SEED COUNT READ_PERCENT
//       Makes COUNT requests in that pattern.
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { writes_per_flush = 16 };

static int disk;
static uint64_t offset, blocks, block_size, seed;
static uint64_t *buffer, *expected;
static uint64_t* last_write;  // for each block, the number of its newest write, or 0
static volatile sig_atomic_t stopping;

static uint64_t mix(uint64_t value) {
    value = (value ^ (value >> 31)) * 0x9e3779b97f4a7c15;
    value = (value ^ (value >> 29)) * 0xd6e8feb86659fd93;
    return value ^ (value >> 32);
}

static uint64_t block_of_write(uint64_t number) {
    return mix(mix(seed + 1) + number) % blocks;
}

static void fill(uint64_t* words, uint64_t number) {
    const uint64_t base = mix(mix(seed + 2) + number);
    for (uint64_t i = 0; i < block_size / 8; i++) words[i] = base * (2 * i + 1);
    words[0] = number;
}

static void transfer(int is_read, uint64_t block) {
    const off_t at = (off_t)(offset + block * block_size);
    errno = 0;
    const ssize_t done =
        is_read ? pread(disk, buffer, block_size, at) : pwrite(disk, buffer, block_size, at);
    if (done != (ssize_t)block_size) err(1, "%s at %jd", is_read ? "read" : "write", (intmax_t)at);
}

static void check_block(uint64_t block) {
    if (last_write[block] == 0) return;
    transfer(1, block);
    fill(expected, last_write[block]);
    if (memcmp(buffer, expected, block_size) != 0) {
        errx(1, "wrong data at %" PRIu64 ": expected write %" PRIu64 ", first word is %" PRIu64,
             offset + block * block_size, last_write[block], buffer[0]);
    }
}

static void check_all(uint64_t count) {
    for (uint64_t block = 0; block < blocks; block++) check_block(block);
    printf("verified %" PRIu64 "\n", count);
}

static void stop(int signal_number) {
    stopping = signal_number;
}

static void write_and_check(uint64_t count, const char* progress_path) {
    signal(SIGTERM, stop);
    const int progress = open(progress_path, O_WRONLY | O_CREAT, 0644);
    if (progress < 0) err(1, "%s", progress_path);
    uint64_t done = 0;
    while (done < count && !stopping) {
        const uint64_t block = block_of_write(++done);
        fill(buffer, done);
        transfer(0, block);
        last_write[block] = done;
        check_block(block_of_write(1 + mix(done) % done));
        if (done % writes_per_flush != 0) continue;
        if (fdatasync(disk) != 0) err(1, "flush");
        lseek(progress, 0, SEEK_SET);
        dprintf(progress, "%" PRIu64 "\n", done);
    }
    if (fdatasync(disk) != 0) err(1, "flush");
    check_all(done);
}

static uint64_t block_in_pattern(const char* pattern, uint64_t index) {
    if (strcmp(pattern, "sequential") == 0) return index % blocks;
    if (strcmp(pattern, "reverse") == 0) return blocks - 1 - index % blocks;
    if (strcmp(pattern, "random") == 0) return block_of_write(index);
    if (strcmp(pattern, "two-stream") == 0) return (index % 2 * (blocks / 2) + index / 2) % blocks;
    errx(2, "unknown mode '%s'", pattern);
}

static uint64_t parse(const char* text) {
    char* end;
    const uint64_t value = strtoull(text, &end, 10);
    if (end == text || *end != '\0') errx(2, "'%s' is not a number", text);
    return value;
}

int main(int argc, char** argv) {
    const int only_check = argc > 1 && strcmp(argv[1], "check") == 0;
    if (argc != (only_check ? 8 : 9)) errx(2, "bad usage; see the top of workload.c");
    offset = parse(argv[3]);
    block_size = parse(argv[5]);
    seed = parse(argv[6]);
    const uint64_t count = parse(argv[7]);
    if (block_size == 0 || block_size % 512 != 0) errx(2, "BLOCK must be a multiple of 512");
    blocks = parse(argv[4]) / block_size;
    if (blocks == 0) errx(2, "SIZE must be at least BLOCK");

    const int access = only_check ? O_RDONLY : O_RDWR | O_CREAT;
    disk = open(argv[2], access | O_DIRECT, 0644);
    if (disk < 0 && errno == EINVAL) disk = open(argv[2], access, 0644);  // tmpfs
    if (disk < 0) err(1, "%s", argv[2]);
    buffer = aligned_alloc(4096, block_size);
    expected = malloc(block_size);
    last_write = calloc(blocks, sizeof *last_write);
    if (!buffer || !expected || !last_write) errx(1, "out of memory");

    if (only_check) {
        for (uint64_t number = 1; number <= count; number++) {
            last_write[block_of_write(number)] = number;
        }
        check_all(count);
    } else if (strcmp(argv[1], "write") == 0) {
        write_and_check(count, argv[8]);
    } else {
        const uint64_t read_percent = parse(argv[8]);
        fill(buffer, 1);
        for (uint64_t i = 0; i < count; i++) {
            transfer(mix(i + seed) % 100 < read_percent, block_in_pattern(argv[1], i));
        }
    }
    return 0;
}
