// A library that is preloaded into one town's processes, so that a test can make their wall clock jump and their disk
// full. The machine's own clock and disk are never touched.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define NEXT(name) \
    static __typeof__(name) *next; \
    if (!next) next = dlsym(RTLD_NEXT, #name)

// The layout of the file $CHAOS_MACHINE, which machine.rs writes.
static const volatile struct {
    int64_t is_full, steps;
    struct { int64_t at_ns, offset_s; } step[];
} *machine;
static char disk[PATH_MAX];

__attribute__((constructor)) static void attach(void) {
    // If $CHAOS_PROGRAM is set, only the programs of that name are affected.
    const char *program = getenv("CHAOS_PROGRAM");
    if (program && strcmp(program, program_invocation_short_name)) return;
    const char *path = getenv("CHAOS_MACHINE"), *folder = getenv("CHAOS_DISK");
    int file = path && folder ? open(path, O_RDONLY) : -1;
    if (file < 0) return;
    snprintf(disk, sizeof disk, "%s/", folder);
    void *mapped = mmap(NULL, lseek(file, 0, SEEK_END), PROT_READ, MAP_SHARED, file, 0);
    if (mapped != MAP_FAILED) machine = mapped;
    close(file);
}

// Returns the clock's offset as it was at the given real time, so that a file keeps the time at which it was written.
static int64_t offset_at(int64_t seconds, int64_t nanoseconds) {
    for (int64_t n = machine ? machine->steps : 0; n > 0; n--)
        if (machine->step[n - 1].at_ns <= seconds * 1000000000 + nanoseconds) return machine->step[n - 1].offset_s;
    return 0;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    NEXT(clock_gettime);
    int result = next(clock, now);
    if (result == 0 && clock == CLOCK_REALTIME) now->tv_sec += offset_at(now->tv_sec, now->tv_nsec);
    return result;
}

int gettimeofday(struct timeval *now, void *zone) {
    NEXT(gettimeofday);
    int result = next(now, zone);
    if (result == 0) now->tv_sec += offset_at(now->tv_sec, now->tv_usec * 1000);
    return result;
}

int statx(int folder, const char *path, int flags, unsigned mask, struct statx *found) {
    NEXT(statx);
    int result = next(folder, path, flags, mask, found);
    if (result == 0) found->stx_mtime.tv_sec += offset_at(found->stx_mtime.tv_sec, found->stx_mtime.tv_nsec);
    return result;
}

// Returns whether a write must fail. On a full disk a file can be overwritten, but cannot grow. A negative `place`
// means the file's current position.
static int has_no_room(int file, off64_t place, size_t length) {
    struct stat64 found;
    char link[32], path[PATH_MAX] = "";
    if (!machine || !machine->is_full || fstat64(file, &found) || !S_ISREG(found.st_mode)) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, disk, strlen(disk))) return 0;
    if (place < 0) place = fcntl(file, F_GETFL) & O_APPEND ? found.st_size : lseek64(file, 0, SEEK_CUR);
    if (place + (off64_t)length <= found.st_size) return 0;
    errno = ENOSPC;
    return 1;
}

ssize_t write(int file, const void *bytes, size_t length) {
    NEXT(write);
    return has_no_room(file, -1, length) ? -1 : next(file, bytes, length);
}

ssize_t writev(int file, const struct iovec *parts, int count) {
    NEXT(writev);
    return has_no_room(file, -1, 1) ? -1 : next(file, parts, count);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t place) {
    NEXT(pwrite64);
    return has_no_room(file, place, length) ? -1 : next(file, bytes, length, place);
}

ssize_t pwrite(int file, const void *bytes, size_t length, off_t place) {
    return pwrite64(file, bytes, length, place);
}
