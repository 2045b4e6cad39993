/* The checksums of a chunk file whose format keeps them apart from the slices. */
#pragma once

#include <glib.h>

#include "common/wire/geometry.h"
#include "common/wire/note_text.h"

struct stored_note {
    uint32_t end; /* the slice after those that came with it; 0 if there is none */
    uint32_t length;
    uint8_t bytes[NOTE_BYTES_MAX];
};

/* Fills `checksums`, as they are stored, for `count` slices of one group. Those that are lost fail
 * their slices. False if the disk could not read all that might have them. */
bool checksum_blocks_read(int fd, uint64_t id, uint32_t first, uint32_t count, uint32_t *checksums);

/* Makes both blocks of each group the same, with the checksums of the first `slices` slices and no
 * others, durably. Nothing else may be writing to the file. Returns 0 or a negative errno. */
int checksum_blocks_settle(int fd, uint64_t id, uint32_t slices);
/* For the group of that slice. True in a format without such blocks. */
bool checksum_blocks_are_settled(int fd, uint64_t id, uint32_t slice);

/* The furthest in a file of so many slices. False if the disk could not read every block. */
bool checksum_blocks_find_note(int fd, uint64_t id, uint32_t slices, struct stored_note *note);

/* The checksums of a file that is being written. Starts zeroed. */
struct checksum_table {
    GArray *groups;
    struct stored_note *note;
};

/* `slices` are whole, with their checksums. */
void checksum_table_add(struct checksum_table *table, uint64_t id, const uint8_t *slices,
                        uint32_t first, uint32_t count);
/* Before the slices of an append that ends at `end`. */
void checksum_table_note(struct checksum_table *table, uint32_t end, struct bytes note);
/* Writes what was added since the last call. The file must have been flushed since then, and after
 * a failure there is no next call. Returns 0 or a negative errno. */
int checksum_table_write(struct checksum_table *table, int fd, uint64_t id);
void checksum_table_clear(struct checksum_table *table);
