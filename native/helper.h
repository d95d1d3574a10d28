/* The calls that Python lacks, or that come too many at a time to be made from it.
 * Each returns a negative errno on failure. cffi reads this file too, less its # lines. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct hv_range {
    int64_t start, end;               /* in */
    int64_t cached, dirty, writeback; /* out: bytes of whole pages */
};

/* Measure each range. Without cachestat this uses mincore, which sees nothing as dirty. */
int hv_measure(int fd, bool cachestat, struct hv_range *ranges, size_t count);

/* The first offset from start that is not cached, or end. */
int64_t hv_cached_until(int fd, bool cachestat, int64_t start, int64_t end);

/* Ask for one byte, without waiting for the disk. It is no failure if the byte is not there. */
int hv_touch(int fd, int64_t at);

/* Start reading what is missing of a range, without waiting for the disk. Returns how far it came.
 * `window` carries state from one call to the next on the same descriptor, and starts at 0.
 * With NULL the read is exact but costs more CPU. Otherwise it may pass `end` by one window of
 * the device's read-ahead. */
int64_t hv_start_read(int fd, bool cachestat, int64_t start, int64_t end, int64_t *window);

/* Start writing a range's dirty pages, without waiting for the disk. */
int hv_start_write(int fd, int64_t start, int64_t end);

/* The descriptor of a new, empty file in memory. */
int hv_memory_file(const char *name);

struct hv_holder {
    int pid, fd;
    uint64_t device, inode;
};

/* Find the descriptors that the processes have open on any of the (sorted) inode numbers.
 * Returns how many were stored, and counts in `unseen` the processes that could not be searched. */
int hv_find_holders(const char *proc, const int *pids, size_t pid_count,
                    const uint64_t *inodes, size_t inode_count,
                    struct hv_holder *found, int capacity, int *unseen);

/* How much of `data` comes before its first bad chunk. `sums` has a big-endian CRC for each. */
size_t hv_good_bytes(const uint8_t *data, size_t length, const uint8_t *sums, size_t chunk,
                     bool castagnoli);
