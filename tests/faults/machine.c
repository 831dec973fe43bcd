/*
 * A library for LD_PRELOAD that gives one process a bad machine: a wrong wall clock, a slow or failing disk under its keys,
 * and a slow resolver.
 *
 * MACHINE_FAULTS names a file that holds a `struct faults`. A test may rewrite it in place while the process runs.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netdb.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

struct faults {
    int64_t clock_offset_s;
    int64_t sync_delay_ms;
    int64_t sync_errno;
    int64_t lookup_delay_ms;
};

static const struct faults NO_FAULTS = {0, 0, 0, 0};
static const volatile struct faults *faults = &NO_FAULTS;
static int (*real_clock_gettime)(clockid_t, struct timespec *);

__attribute__((constructor)) static void map_faults(void) {
    const char *path = getenv("MACHINE_FAULTS");
    int file = path ? open(path, O_RDONLY) : -1;
    void *mapped = mmap(NULL, sizeof(struct faults), PROT_READ, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) {
        perror("cannot map MACHINE_FAULTS");
        abort();
    }
    close(file);
    faults = mapped;
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
}

/* The delay is read again at each step, so that ending a fault ends the waits that it has caused. */
static void wait_out(const volatile int64_t *delay_ms) {
    for (int64_t waited_ms = 0; waited_ms < *delay_ms; waited_ms += 10) {
        usleep(10 * 1000);
    }
}

static int holds_keys(int file) {
    char link[64], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/keys/") != NULL;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = real_clock_gettime ? real_clock_gettime(clock, time) : (int)syscall(SYS_clock_gettime, clock, time);
    if (result == 0 && clock == CLOCK_REALTIME) {
        time->tv_sec += faults->clock_offset_s;
    }
    return result;
}

int fdatasync(int file) {
    if (holds_keys(file)) {
        wait_out(&faults->sync_delay_ms);
        if (faults->sync_errno != 0) {
            errno = (int)faults->sync_errno;
            return -1;
        }
    }
    return (int)syscall(SYS_fdatasync, file);
}

int getaddrinfo(const char *host, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    int (*real_getaddrinfo)(const char *, const char *, const struct addrinfo *, struct addrinfo **) =
        dlsym(RTLD_NEXT, "getaddrinfo");
    wait_out(&faults->lookup_delay_ms);
    return real_getaddrinfo(host, service, hints, found);
}
