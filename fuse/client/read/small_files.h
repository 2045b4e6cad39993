/* Read-ahead from one small file to the next, for programs that read a tree as they list it. */
#pragma once

#include "fuse/client/read/reader.h"

enum {
    SMALL_FILE = 256 << 10
};

/* Starts zeroed. The amounts are bytes of `read_cache`. */
struct small_files {
    uint64_t clock;  /* all that was read or fetched ahead, ever */
    uint64_t earned; /* by reads, and not yet spent on fetching ahead */
    size_t quiet;    /* so many reads that were foreseen need not look further */
    GQueue grants;   /* of a confined mount, for files that nobody has opened yet; oldest first */
};

void small_files_free(struct small_files *files);
/* A program is about to read the start of this small file. */
void small_files_note_read(struct reader *reader, struct node *node);
/* For `grants` in struct read_file; NULL if none were fetched ahead. */
GTree *small_files_take_grants(struct small_files *files, uint64_t ino);
