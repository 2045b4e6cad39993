/* A chunk is one plain file in the folder `chunks` of a disk:
 *
 *   format 1   | header | slice 0 | slice 1 | ...
 *   format 2   | header | sums | sums | slice 0 | ... | slice 511 | sums | sums | slice 512 | ...
 *
 * Each is a block of 4,096 bytes. In format 1 a slice ends in its checksum. In format 2 it is all
 * payload, and checksum_blocks.c has the rest. The chunk's id tells which: common/wire/geometry.h.
 *
 *   ID.open        appended to, or waiting for its seal
 *   ID.N.sealed    fixed at N slices
 *   ID.N.different sealed, but with the wrong SHA-256: never served
 *   ID.N.draft     being built by a job; means nothing after a restart
 *
 * The header is a slice of format 1, with the index 2^32 - 1. Its payload is "gfsfs chunk\n", the
 * format (4 bytes), the cluster's id and the chunk's id (8 bytes each), little-endian, and then
 * zeros. Every format keeps the header's checksum and its first 16 bytes, so any release knows a
 * newer one.
 *
 * 1. Each slice is written once. Only cutting off the end, or replacing the whole file, undoes it.
 *    Blocks of an open file that no append has claimed may hold zeros, which are never a slice.
 * 2. An append is acknowledged only after the file, and its name, have been flushed.
 * 3. Only the process that created an open file appends to it, so the slices that a crash left
 *    unwritten stay so.
 * 4. A draft is flushed before it is renamed over the copy that it replaces.
 * 5. Sealing cuts the file, settles its checksum blocks, and then renames it, so the state is known
 *    from a listing alone.
 *
 * A crash can tear only slices that were never acknowledged (1, 2). They fail their checksums and
 * lie beyond the committed length, at which the master has the file cut. A seal that a crash undoes
 * leaves an open file that takes no appends (3), and the master seals it again. */
#include "chunkd/store/chunk_file.h"

#include <fcntl.h>
#include <glib.h>
#include <stdio.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#include "chunkd/store/checksum_blocks.h"

#define MAGIC "gfsfs chunk\n"

struct header {
    char magic[12];
    uint32_t format;
    uint64_t cluster;
    uint64_t id;
};

struct chunk_name chunk_file_name(struct chunk_label label)
{
    struct chunk_name name;
    const char *sealed = label.different ? "different" : "sealed";
    if (label.kind == CHUNK_FILE_OPEN)
        snprintf(name.text, sizeof name.text, "%016" PRIx64 ".open", label.id);
    else
        snprintf(name.text, sizeof name.text, "%016" PRIx64 ".%u.%s", label.id, label.number,
                 label.kind == CHUNK_FILE_SEALED ? sealed : "draft");
    return name;
}

bool chunk_file_parse_name(const char *name, struct chunk_label *label)
{
    char *rest;
    *label = (struct chunk_label){.id = g_ascii_strtoull(name, &rest, 16)};
    if (*rest != '.')
        return false;
    if (strcmp(rest, ".open") != 0) {
        label->number = (uint32_t)g_ascii_strtoull(rest + 1, &rest, 10);
        label->different = strcmp(rest, ".different") == 0;
        label->kind =
            label->different || strcmp(rest, ".sealed") == 0 ? CHUNK_FILE_SEALED : CHUNK_FILE_DRAFT;
    }
    if (label->kind == CHUNK_FILE_SEALED && label->number > CHUNK_SLICES_MAX)
        return false;
    return label->id != 0 && strcmp(name, chunk_file_name(*label).text) == 0;
}

uint32_t chunk_file_slices_in(uint64_t id, uint64_t size)
{
    uint32_t sum_blocks = geometry_of(id).sum_blocks, group_blocks = sum_blocks + GROUP_SLICES;
    uint64_t blocks = MAX(size / DISK_BLOCK, 1) - 1;
    uint64_t slices = blocks / group_blocks * GROUP_SLICES +
                      (MAX(blocks % group_blocks, sum_blocks) - sum_blocks);
    return (uint32_t)MIN(slices, CHUNK_SLICES_MAX);
}

uint32_t chunk_file_run(uint64_t id, uint32_t first, uint32_t count)
{
    return geometry_of(id).sum_blocks ? MIN(count, GROUP_SLICES - first % GROUP_SLICES) : count;
}

void chunk_file_build_header(uint8_t block[SLICE_SIZE], uint64_t cluster, uint64_t id)
{
    struct header header = {MAGIC, GUINT32_TO_LE(geometry_of(id).format), GUINT64_TO_LE(cluster),
                            GUINT64_TO_LE(id)};
    slice_build(block, id, UINT32_MAX, &header, sizeof header);
}

uint32_t chunk_file_format(int folder, struct chunk_label label)
{
    int fd = openat(folder, chunk_file_name(label).text, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return 0;
    uint8_t block[SLICE_SIZE];
    bool intact = chunk_file_read(fd, block, sizeof block, 0) == SLICE_SIZE &&
                  slice_is_intact(block, label.id, UINT32_MAX);
    close(fd);
    if (!intact)
        return 0;
    struct header header;
    memcpy(&header, block, sizeof header);
    return memcmp(header.magic, MAGIC, sizeof header.magic) == 0 ? GUINT32_FROM_LE(header.format)
                                                                 : 0;
}

int chunk_file_create(int folder, struct chunk_label label, uint64_t cluster)
{
    struct chunk_name name = chunk_file_name(label);
    int fd = openat(folder, name.text, O_RDWR | O_CREAT | O_EXCL | O_NOATIME | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    uint8_t header[SLICE_SIZE];
    chunk_file_build_header(header, cluster, label.id);
    int code = chunk_file_write(fd, header, sizeof header, 0);
    if (code == 0)
        return fd;
    unlinkat(folder, name.text, 0);
    close(fd);
    return code;
}

int chunk_file_write(int fd, const void *data, size_t length, uint64_t offset)
{
    for (size_t done = 0; done < length;) {
        ssize_t count =
            pwrite(fd, (const char *)data + done, length - done, (off_t)(offset + done));
        if (count < 0)
            return -errno;
        done += (size_t)count;
    }
    return 0;
}

ssize_t chunk_file_read(int fd, void *data, size_t length, uint64_t offset)
{
    size_t done = 0;
    while (done < length) {
        ssize_t count = pread(fd, (char *)data + done, length - done, (off_t)(offset + done));
        if (count < 0)
            return -errno;
        done += (size_t)count;
        /* Direct I/O would refuse to go on from the middle of a block. */
        if (count == 0 || done % DISK_BLOCK)
            break;
    }
    return (ssize_t)done;
}

uint32_t chunk_file_read_blocks(int fd, uint8_t *blocks, uint32_t count, uint64_t offset,
                                bool *unreadable)
{
    ssize_t length = chunk_file_read(fd, blocks, (size_t)count * DISK_BLOCK, offset);
    if (length >= 0)
        return (uint32_t)(length / DISK_BLOCK);
    uint32_t done = 0;
    for (; done < count; done++, blocks += DISK_BLOCK, offset += DISK_BLOCK) {
        length = chunk_file_read(fd, blocks, DISK_BLOCK, offset);
        if (length >= 0 && length < DISK_BLOCK)
            break;
        if (length < 0)
            memset(blocks, 0, DISK_BLOCK);
        if (length < 0 && unreadable)
            unreadable[done] = true;
    }
    return done;
}

/* Moves payloads apart, from the last on, and puts its checksum after each. */
static void add_checksums(int fd, uint64_t id, uint8_t *slices, uint32_t first, uint32_t count,
                          bool *unreadable)
{
    struct geometry geometry = geometry_of(id);
    uint32_t checksums[GROUP_SLICES];
    if (!checksum_blocks_read(fd, id, first, count, checksums) && unreadable)
        memset(unreadable, true, count);
    for (uint32_t i = count; i-- > 0;) {
        uint8_t *slice = slices + (size_t)i * geometry.size;
        if (i > 0)
            memmove(slice, slices + (size_t)i * DISK_BLOCK, geometry.payload);
        memcpy(slice + geometry.payload, &checksums[i], SLICE_CHECKSUM_SIZE);
    }
}

uint32_t chunk_file_read_slices(int fd, uint64_t id, uint8_t *slices, uint32_t first,
                                uint32_t count, bool *unreadable)
{
    struct geometry geometry = geometry_of(id);
    uint32_t done = 0;
    for (bool more = true; more && done < count;) {
        uint32_t index = first + done, run = chunk_file_run(id, index, count - done);
        uint8_t *at = slices + (size_t)done * geometry.size;
        bool *flags = unreadable ? unreadable + done : NULL;
        uint32_t got = chunk_file_read_blocks(fd, at, run, chunk_file_offset(id, index), flags);
        if (geometry.sum_blocks && got > 0)
            add_checksums(fd, id, at, index, got, flags);
        done += got;
        more = got == run;
    }
    return done;
}

/* One block from each of some slices that lie end to end in the file. */
static int write_run(int fd, const uint8_t *slices, size_t stride, uint32_t count, uint64_t offset)
{
    if (stride == DISK_BLOCK || count == 1)
        return chunk_file_write(fd, slices, (size_t)count * DISK_BLOCK, offset);
    struct iovec blocks[GROUP_SLICES];
    for (uint32_t i = 0; i < count; i++)
        blocks[i] = (struct iovec){(void *)(slices + i * stride), DISK_BLOCK};
    ssize_t length = pwritev(fd, blocks, (int)count, (off_t)offset);
    int code = length < 0 ? -errno : 0;
    /* A write that is cut short does not say why. The next one does. */
    for (size_t i = (size_t)MAX(length, 0) / DISK_BLOCK; i < count && code == 0; i++)
        code = chunk_file_write(fd, blocks[i].iov_base, DISK_BLOCK, offset + i * DISK_BLOCK);
    return code;
}

int chunk_file_write_slices(int fd, uint64_t id, const uint8_t *slices, uint32_t first,
                            uint32_t count, struct checksum_table *checksums)
{
    size_t stride = geometry_of(id).size;
    for (uint32_t done = 0, run; done < count; done += run) {
        run = chunk_file_run(id, first + done, count - done);
        int code =
            write_run(fd, slices + done * stride, stride, run, chunk_file_offset(id, first + done));
        if (code)
            return code;
    }
    checksum_table_add(checksums, id, slices, first, count);
    return 0;
}

int chunk_file_write_out(int fd, uint64_t id, uint32_t first, uint32_t end, bool wait)
{
    if (first == end)
        return 0;
    uint64_t offset = chunk_file_offset(id, first);
    int result = sync_file_range(fd, (off_t)offset, (off_t)(chunk_file_size(id, end) - offset),
                                 SYNC_FILE_RANGE_WRITE | (wait ? SYNC_FILE_RANGE_WAIT_AFTER : 0));
    return result < 0 && wait && errno != ENOSYS && errno != EINVAL && errno != ESPIPE ? -errno : 0;
}

/* Mostly the last slice is intact. But a torn tail may have thousands, and a slow disk that was
 * asked for each by itself would seem to hang. */
uint32_t chunk_file_find_end(int fd, uint64_t id, uint64_t size)
{
    const struct geometry geometry = geometry_of(id);
    uint32_t end = chunk_file_slices_in(id, size);
    for (uint32_t most = 1; end > 0; most = GROUP_SLICES) {
        uint32_t count = MIN(most, end), first = end - count;
        g_autofree uint8_t *slices = g_malloc((size_t)count * geometry.size);
        bool unreadable[GROUP_SLICES] = {0}; /* what cannot be read now is not known to be bad */
        if (chunk_file_read_slices(fd, id, slices, first, count, unreadable) < count)
            return end;
        for (uint32_t i = count; i-- > 0; end--)
            if (unreadable[i] ||
                geometry_slice_is_intact(geometry, slices + (size_t)i * geometry.size, id, end - 1))
                return end;
    }
    return 0;
}
