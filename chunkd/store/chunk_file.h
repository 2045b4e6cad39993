/* The name and the contents of a chunk's file. */
#pragma once

#include <inttypes.h>
#include <sys/types.h>

#include "common/base/error.h"
#include "common/wire/geometry.h"

#define CHUNK_FORMAT "chunk %016" PRIx64 /* for messages */

enum {
    STORE_FORMAT = CHUNK_FORMAT_NEWEST, /* of a data folder: nothing in it has a later one */
};

struct checksum_table;

enum chunk_file_kind {
    CHUNK_FILE_OPEN,
    CHUNK_FILE_SEALED,
    CHUNK_FILE_DRAFT,
};

/* What a file's name tells. */
struct chunk_label {
    uint64_t id;
    enum chunk_file_kind kind;
    uint32_t number; /* sealed: its slices; draft: a serial number; open: 0 */
    bool different;  /* sealed: its checksums hold, but its SHA-256 is not the chunk's */
};

struct chunk_name {
    char text[40];
};

struct chunk_name chunk_file_name(struct chunk_label label);
bool chunk_file_parse_name(const char *name, struct chunk_label *label);

/* Of the file of that chunk, with so many slices. */
static inline uint64_t chunk_file_size(uint64_t id, uint32_t slices)
{
    return geometry_file_size(geometry_of(id), slices);
}

static inline uint64_t chunk_file_offset(uint64_t id, uint32_t slice)
{
    return chunk_file_size(id, slice + 1) - DISK_BLOCK;
}

uint32_t chunk_file_slices_in(uint64_t id,
                              uint64_t size); /* the whole ones in a file of that size */
/* How many of these slices, from the first on, lie end to end in the file. */
uint32_t chunk_file_run(uint64_t id, uint32_t first, uint32_t count);

void chunk_file_build_header(uint8_t block[SLICE_SIZE], uint64_t cluster, uint64_t id);
/* What the file's header says; 0 if it has none that is intact. */
uint32_t chunk_file_format(int folder, struct chunk_label label);

/* Creates the file with its header. Returns a descriptor or a negative errno; flushes nothing. */
int chunk_file_create(int folder, struct chunk_label label, uint64_t cluster);

/* All of the bytes, or a negative errno. */
int chunk_file_write(int fd, const void *data, size_t length, uint64_t offset);
/* The number of bytes, which is short only at the end of the file, or a negative errno. */
ssize_t chunk_file_read(int fd, void *data, size_t length, uint64_t offset);

/* Both return how many the file has. Zeros stand for what cannot be read, so it fails its checksum
 * and spares its neighbours; its flag is set in `unreadable`, unless that is NULL. Slices come as
 * on the wire, each followed by its checksum. */
uint32_t chunk_file_read_blocks(int fd, uint8_t *blocks, uint32_t count, uint64_t offset,
                                bool *unreadable);
uint32_t chunk_file_read_slices(int fd, uint64_t id, uint8_t *slices, uint32_t first,
                                uint32_t count, bool *unreadable);

/* The reverse. Checksums that the format keeps apart only go into the table, which must be written
 * before the file is flushed. Returns 0 or a negative errno. */
int chunk_file_write_slices(int fd, uint64_t id, const uint8_t *slices, uint32_t first,
                            uint32_t count, struct checksum_table *checksums);
/* A head start for the flush. With `wait`, it returns once the disk has taken the slices. An error
 * that it then returns is one that the flush will not find again. */
int chunk_file_write_out(int fd, uint64_t id, uint32_t first, uint32_t end, bool wait);

/* The slices up to and including the last intact one. */
uint32_t chunk_file_find_end(int fd, uint64_t id, uint64_t size);
