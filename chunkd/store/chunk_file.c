/* A chunk is one plain file in the folder `chunks` of a disk:
 *
 *   | header block | slice 0 | slice 1 | ...          4,096 bytes each; see common/wire/slice.h
 *
 *   ID.open        appended to, or waiting for its seal
 *   ID.N.sealed    fixed at N slices
 *   ID.N.different sealed, but with the wrong SHA-256: never served
 *   ID.N.draft     being built by a job; means nothing after a restart
 *
 * The header is a slice with the index 2^32 - 1. Its payload is "gfsfs chunk\n", the format (4
 * bytes), the cluster's id and the chunk's id (8 bytes each), little-endian, and then zeros.
 * Every format keeps the header's checksum and its first 16 bytes, so any release knows a newer
 * one.
 *
 * 1. Each slice is written once. Only cutting off the end, or replacing the whole file, undoes it.
 *    Blocks of an open file that no append has claimed may hold zeros, which are never a slice.
 * 2. An append is acknowledged only after the file, and its name, have been flushed.
 * 3. Only the process that created an open file appends to it, so the slices that a crash left
 *    unwritten stay so.
 * 4. A draft is flushed before it is renamed over the copy that it replaces.
 * 5. Sealing is a cut and a rename, so the state is known from a listing alone.
 *
 * A crash can tear only slices that were never acknowledged (1, 2). They fail their checksums and
 * lie beyond the committed length, at which the master has the file cut. A seal that a crash undoes
 * leaves an open file that takes no appends (3), and the master seals it again. */
#include "chunkd/store/chunk_file.h"

#include <fcntl.h>
#include <glib.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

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

uint32_t chunk_file_slices_in(uint64_t size)
{
    return size < SLICE_SIZE ? 0 : (uint32_t)MIN(size / SLICE_SIZE - 1, CHUNK_SLICES_MAX);
}

void chunk_file_build_header(uint8_t block[SLICE_SIZE], uint64_t cluster, uint64_t id)
{
    struct header header = {MAGIC, GUINT32_TO_LE(STORE_FORMAT), GUINT64_TO_LE(cluster),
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
        if (count == 0 || done % SLICE_SIZE)
            break;
    }
    return (ssize_t)done;
}

uint32_t chunk_file_read_slices(int fd, uint8_t *slices, uint32_t first, uint32_t count)
{
    size_t length = (size_t)count * SLICE_SIZE;
    if (chunk_file_read(fd, slices, length, chunk_file_offset(first)) == (ssize_t)length)
        return count;
    uint32_t done = 0;
    for (; done < count; done++, slices += SLICE_SIZE) {
        ssize_t got = chunk_file_read(fd, slices, SLICE_SIZE, chunk_file_offset(first + done));
        if (got < 0)
            memset(slices, 0, SLICE_SIZE);
        else if (got < SLICE_SIZE)
            break;
    }
    return done;
}

uint32_t chunk_file_find_end(int fd, uint64_t id, uint64_t size)
{
    uint32_t end = chunk_file_slices_in(size);
    for (uint8_t slice[SLICE_SIZE]; end > 0; end--) {
        ssize_t count = chunk_file_read(fd, slice, sizeof slice, chunk_file_offset(end - 1));
        /* What cannot be read now is not known to be bad. */
        if (count != SLICE_SIZE || slice_is_intact(slice, id, end - 1))
            break;
    }
    return end;
}
