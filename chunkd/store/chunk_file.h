/* The name and the contents of a chunk's file. */
#pragma once

#include <inttypes.h>
#include <sys/types.h>

#include "common/base/error.h"
#include "common/wire/slice.h"

#define CHUNK_FORMAT "chunk %016" PRIx64 /* for messages */

enum {
    STORE_FORMAT = 1, /* of a data folder and of everything in it */
};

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

/* Where a slice starts, which is also the size of a file with that many slices. */
static inline uint64_t chunk_file_offset(uint32_t slice)
{
    return ((uint64_t)slice + 1) * SLICE_SIZE;
}

uint32_t chunk_file_slices_in(uint64_t size); /* the whole ones in a file of that size */

void chunk_file_build_header(uint8_t block[SLICE_SIZE], uint64_t cluster, uint64_t id);
/* What the file's header says; 0 if it has none that is intact. */
uint32_t chunk_file_format(int folder, struct chunk_label label);

/* Creates the file with its header. Returns a descriptor or a negative errno; flushes nothing. */
int chunk_file_create(int folder, struct chunk_label label, uint64_t cluster);

/* All of the bytes, or a negative errno. */
int chunk_file_write(int fd, const void *data, size_t length, uint64_t offset);
/* The number of bytes, which is short only at the end of the file, or a negative errno. */
ssize_t chunk_file_read(int fd, void *data, size_t length, uint64_t offset);

/* Returns how many the file has. Zeros stand for one that cannot be read, so it fails its checksum.
 */
uint32_t chunk_file_read_slices(int fd, uint8_t *slices, uint32_t first, uint32_t count);

/* The slices up to and including the last intact one. */
uint32_t chunk_file_find_end(int fd, uint64_t id, uint64_t size);
