/* The files in which a chunkserver keeps the master's metalog. One thread at a time. */
#pragma once

#include "chunkd/store/disk_set.h"

/* A place between two frames. */
struct metalog_cursor {
    uint64_t offset; /* in the file; 0 at its start */
    struct metalog_point end;
};

struct metalog_file {
    struct disk *disk; /* which it holds; NULL while there is no such file */
    int fd;
    struct metalog_cursor at; /* its end */
    uint64_t claimed;         /* of the disk */
};

struct metalog_files { /* zeroed but for `disks`, until they are loaded */
    struct disk_set *disks;
    struct metalog_file kept, draft;
    struct metalog_cursor sent, scrubbed; /* in `kept` */
};

/* Reads and checks the whole of the newest file on any disk, cuts off what is torn or damaged, and
 * removes all others. It may be repeated. */
int metalog_files_load(struct metalog_files *files, struct error *error);
void metalog_files_close(struct metalog_files *files);
/* False if they should be loaded again: one has been moved or cut, or its disk is out of service.
 */
bool metalog_files_are_in_place(const struct metalog_files *files);
/* Checks a few more MiB of the kept file on the disk. 1 while there is more. After an error it
 * should be loaded again. */
int metalog_files_scrub(struct metalog_files *files);

bool metalog_files_continues(const struct metalog_files *files, const struct metalog_frame *frame);
/* Durably: to the kept file if it continues that, and else to the draft. A frame that fits neither
 * is passed over. */
int metalog_files_add(struct metalog_files *files, const struct metalog_frame *frame,
                      struct error *error);
void metalog_files_drop_draft(struct metalog_files *files);
void metalog_files_drop(struct metalog_files *files); /* both */

/* Adds a few MiB of the kept file's frames to `offer`, from so many sealed bytes on. */
int metalog_files_read(struct metalog_files *files, uint64_t from, struct arena *arena,
                       struct metalog_offer *offer);
