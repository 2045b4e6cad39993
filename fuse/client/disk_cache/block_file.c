/* A block is a sparse file called CHUNK-INDEX, both in hex:
 *
 *   | 512 marks of 8 bytes | payload of slice 0 | payload of slice 1 | ...
 *   mark:   | checksum, 4 | first valid byte, 2 | end of the valid bytes, 2 |      little-endian
 *
 * 1. A mark of zeros, as in a hole, stands for a slice that is absent.
 * 2. The checksum covers the slice's payload, its valid range, its index, its chunk and its
 * cluster. So nothing is ever flushed or locked: a write that a crash has torn, that another mount
 * is in the middle of, or that has landed in the wrong place, reads as damage. Damage is a miss.
 * 3. So this format needs no version. Files of any other are damage too. */
#include "fuse/client/disk_cache/block_file.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/wire/geometry.h"

struct mark {
    uint32_t checksum;
    uint16_t from, to;
};

enum {
    MARKS_BYTES = BLOCK_SLICES * sizeof(struct mark),
    STAT_BLOCK = 512,
};

struct name {
    char text[32];
};

static struct name name_of(struct block_id id)
{
    struct name name;
    g_snprintf(name.text, sizeof name.text, "%016" PRIx64 "-%x", id.chunk, id.index);
    return name;
}

static off_t marks_at(const struct span *span)
{
    return (off_t)(span->first % BLOCK_SLICES * sizeof(struct mark));
}

static off_t payload_at(const struct span *span)
{
    return MARKS_BYTES + (off_t)(span->first % BLOCK_SLICES) * span->payload;
}

/* Without its checksum. */
static struct mark valid_range(const struct span *span, uint32_t i)
{
    uint64_t start = (uint64_t)(span->first + i) * span->payload, end = start + span->payload;
    return (struct mark){0, GUINT16_TO_LE((uint16_t)(CLAMP(span->from, start, end) - start)),
                         GUINT16_TO_LE((uint16_t)(CLAMP(span->to, start, end) - start))};
}

static uint32_t checksum(uint64_t cluster, const struct span *span, uint32_t i, struct mark mark,
                         const uint8_t *payload)
{
    const uint64_t summed[] = {
        cluster,   span->chunk, span->first + i,
        mark.from, mark.to,     crc32c(payload + (size_t)i * span->payload, span->payload)};
    return GUINT32_TO_LE(crc32c(summed, sizeof summed));
}

static bool covers(struct mark mark, struct mark wanted)
{
    return mark.to != 0 && GUINT16_FROM_LE(mark.from) <= GUINT16_FROM_LE(wanted.from) &&
           GUINT16_FROM_LE(mark.to) >= GUINT16_FROM_LE(wanted.to);
}

/* Without O_NONBLOCK, a FIFO under a block's name would take a thread for good. */
static int open_block(struct block_folder folder, const struct span *span, int flags)
{
    int fd = openat(folder.fd, name_of(span_block(span)).text,
                    flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600);
    return fd < 0 ? -errno : fd;
}

int block_file_read(struct block_folder folder, const struct span *span, uint8_t *payload,
                    bool *have, uint32_t *damaged)
{
    int fd = open_block(folder, span, O_RDONLY);
    if (fd < 0)
        return fd;
    struct mark marks[BLOCK_SLICES] = {0};
    bool any = false;
    int code = pread(fd, marks, span->count * sizeof *marks, marks_at(span)) < 0 ? -errno : 0;
    for (uint32_t i = 0; code == 0 && i < span->count; i++)
        any |= covers(marks[i], valid_range(span, i));
    ssize_t length =
        any ? pread(fd, payload, (size_t)span->count * span->payload, payload_at(span)) : 0;
    code = length < 0 ? -errno : code;
    close(fd);
    for (uint32_t i = 0; code == 0 && i < span->count; i++) {
        if (!covers(marks[i], valid_range(span, i)))
            continue;
        have[i] = (size_t)length >= (size_t)(i + 1) * span->payload &&
                  marks[i].checksum == checksum(folder.cluster, span, i, marks[i], payload);
        *damaged += !have[i];
    }
    return code;
}

static int write_whole(int fd, const void *data, size_t length, off_t offset)
{
    ssize_t written = pwrite(fd, data, length, offset);
    return written < 0 ? -errno : (size_t)written < length ? -ENOSPC : 0;
}

/* Two files may each have a part of one slice, and each is fetched blank outside its own. If the
 * parts touch, the slice is kept with both; else the later one takes the place. */
static void merge_edge(struct block_folder folder, int fd, const struct span *span, uint32_t i,
                       struct mark *mark, uint8_t *payload)
{
    struct span one = span_part(span, i);
    struct mark old = {0};
    uint8_t bytes[SLICE_PAYLOAD_MAX], *slice = payload + (size_t)i * span->payload;
    size_t from = GUINT16_FROM_LE(mark->from), to = GUINT16_FROM_LE(mark->to);
    if ((from == 0 && to == span->payload) ||
        pread(fd, &old, sizeof old, marks_at(&one)) != sizeof old)
        return;
    size_t old_from = GUINT16_FROM_LE(old.from), old_to = GUINT16_FROM_LE(old.to);
    if (old_to == 0 || old_to < from || old_from > to ||
        pread(fd, bytes, span->payload, payload_at(&one)) != span->payload ||
        old.checksum != checksum(folder.cluster, &one, 0, old, bytes))
        return;
    memcpy(bytes + from, slice + from, to - from);
    memcpy(slice, bytes, span->payload);
    mark->from = GUINT16_TO_LE((uint16_t)MIN(from, old_from));
    mark->to = GUINT16_TO_LE((uint16_t)MAX(to, old_to));
}

int block_file_write(struct block_folder folder, const struct span *span, uint8_t *payload,
                     uint64_t *bytes)
{
    struct mark marks[BLOCK_SLICES];
    struct stat status = {0};
    int fd = open_block(folder, span, O_RDWR | O_CREAT), code = MIN(fd, 0);
    for (uint32_t i = 0; code == 0 && i < span->count; i++) {
        marks[i] = valid_range(span, i);
        merge_edge(folder, fd, span, i, &marks[i], payload);
        marks[i].checksum = checksum(folder.cluster, span, i, marks[i], payload);
    }
    if (code == 0)
        code = write_whole(fd, payload, (size_t)span->count * span->payload, payload_at(span));
    if (code == 0)
        code = write_whole(fd, marks, span->count * sizeof *marks, marks_at(span));
    if (code == 0 && fstat(fd, &status) < 0)
        code = -errno;
    if (fd >= 0)
        close(fd);
    if (code < 0)
        block_file_remove(folder, span_block(span));
    *bytes = code < 0 ? 0 : MAX((uint64_t)status.st_blocks * STAT_BLOCK, DISK_BLOCK);
    return code;
}

void block_file_remove(struct block_folder folder, struct block_id id)
{
    unlinkat(folder.fd, name_of(id).text, 0);
}

uint64_t block_file_growth(const struct span *span)
{
    return MARKS_BYTES + ((uint64_t)span->count + 1) * DISK_BLOCK;
}

bool block_file_identify(struct block_folder folder, const char *name, struct block_id *id,
                         uint64_t *bytes)
{
    char *end = NULL;
    struct stat status;
    id->chunk = g_ascii_strtoull(name, &end, 16);
    id->index = *end == '-' ? (uint32_t)g_ascii_strtoull(end + 1, NULL, 16) : 0;
    if (strcmp(name, name_of(*id).text) != 0 ||
        fstatat(folder.fd, name, &status, AT_SYMLINK_NOFOLLOW) < 0)
        return false;
    *bytes = MAX((uint64_t)status.st_blocks * STAT_BLOCK, DISK_BLOCK);
    return true;
}
