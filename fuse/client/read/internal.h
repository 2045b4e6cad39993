/* Private to this folder, as grants.h is. */
#pragma once

#include "fuse/client/read/admission.h"
#include "fuse/client/read/reader.h"
#include "fuse/client/read/small_files.h"

struct reader {
    struct core *core;
    struct chunks *chunks;
    struct meta *meta;
    struct writer *writer;

    GHashTable *files; /* inode number to struct read_file */
    struct admission admission;
    struct small_files small_files;
};

/* Shared by a node's handles and the reads that are under way, each of which holds a reference. */
struct read_file {
    struct write_file *writes; /* a reference, which pins the node */
    struct node *node;
    uint32_t references;
    GTree *grants; /* struct read_grant, by chunk and offset in it; NULL until a confined mount
                      reads */
};

struct read_handle {
    struct read_file *file;
    const struct write_handle *writes;
    uint64_t read_end;  /* of the furthest read in the current run */
    uint64_t run_bytes; /* read more or less in order so far */
    uint64_t run_began_ms;
    uint64_t fetched_end; /* read-ahead has been started up to here */
};

struct read_file *read_file_ref(struct read_file *file);
void read_file_unref(struct reader *reader, struct read_file *file);
