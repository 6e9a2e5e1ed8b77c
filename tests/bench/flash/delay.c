/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * delay PORT UPSTREAM_PORT MICROSECONDS
 *
 * A relay on loopback that holds back what the server sends. The lab's proxy can do that too, but
 * only to the millisecond, and at the cost of most of a core.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { CHUNK_SIZE = 65536, CHUNKS = 256 };

static struct {
    int64_t due;
    ssize_t length;
    char bytes[CHUNK_SIZE];
} held[CHUNKS];

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static struct sockaddr_in loopback(const char* port) {
    return (struct sockaddr_in){AF_INET, htons(strtol(port, NULL, 10)), {htonl(INADDR_LOOPBACK)}};
}

static void relay(int client, int server, int64_t delay) {
    static char request[CHUNK_SIZE];
    for (uint64_t first = 0, end = 0;;) {
        for (; first < end && held[first % CHUNKS].due <= now(); first++) {
            if (write(client, held[first % CHUNKS].bytes, held[first % CHUNKS].length) < 0) return;
        }
        const int64_t left = first < end ? held[first % CHUNKS].due - now() : 999999999;
        struct pollfd ends[] = {{client, POLLIN, 0},
                                {server, end - first < CHUNKS ? POLLIN : 0, 0}};
        ppoll(ends, 2, &(struct timespec){0, left > 0 ? left : 0}, NULL);
        if (ends[0].revents) {
            const ssize_t length = read(client, request, sizeof request);
            if (length <= 0 || write(server, request, length) < 0) return;
        }
        if (ends[1].revents) {
            held[end % CHUNKS].due = now() + delay;
            held[end % CHUNKS].length = read(server, held[end % CHUNKS].bytes, CHUNK_SIZE);
            if (held[end++ % CHUNKS].length <= 0) return;
        }
    }
}

int main(int argc, char** argv) {
    if (argc != 4) return 2;
    const int on = 1;
    const struct sockaddr_in own = loopback(argv[1]), upstream = loopback(argv[2]);
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, &own, sizeof own) < 0 || listen(listener, 16) < 0) return 1;
    signal(SIGCHLD, SIG_IGN);
    puts("listening");
    fflush(stdout);
    for (int client; (client = accept(listener, NULL, NULL)) >= 0; close(client)) {
        if (fork() != 0) continue;
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        prctl(PR_SET_TIMERSLACK, 1);
        const int server = socket(AF_INET, SOCK_STREAM, 0);
        setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(server, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(server, &upstream, sizeof upstream) == 0)
            relay(client, server, strtol(argv[3], NULL, 10) * 1000);
        return 0;
    }
    return 1;
}
