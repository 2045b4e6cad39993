/* Reads the LMDB file in which format 1 kept the tables. Nothing writes to it any more. */
#pragma once

#include "master/store/store.h"
#include "master/store/tree/forest.h"

struct format1;

bool format1_recognises(const char *path);
/* Gives the disk back what a master of format 1 had claimed past the file's end. */
void format1_give_up_claim(const char *path);

/* Counted references, for any thread. */
int format1_open(const char *path, struct format1 **file, struct error *error);
void format1_release(struct format1 *file); /* may be NULL */

uint64_t format1_generation(const struct format1 *file);
uint64_t format1_rows(const struct format1 *file, enum table table);
uint64_t format1_bytes(const struct format1 *file); /* of the pages that hold rows */

/* For one thread at a time. It holds the file, and what it yields lasts until its next seek. */
struct format1_reader *format1_reader_new(struct format1 *file);
void format1_reader_free(struct format1_reader *reader); /* may be NULL */
/* Moves `*key` to the nearest row in that direction. 0, -ENOENT or -E_DAMAGED. */
int format1_seek(struct format1_reader *reader, enum table table, enum direction direction,
                 struct bytes *key, struct bytes *value);
