/* A local file that gets its name only once it is whole and flushed.
 *
 * Where the filesystem allows, it has no name until then, so not even SIGKILL leaves it behind.
 * Elsewhere it is called .gfsfs-ID meanwhile. */
#pragma once

#include "common/base/arena.h"
#include "common/base/error.h"

struct local_draft {
    int fd;
    int directory;
    char name[32]; /* empty while it has none */
};

/* These two return 0, or -1 with errno set. The draft has mode 0600, and `directory` must stay
 * open.
 */
int local_draft_begin(struct local_draft *draft, int directory);
/* Replaces what has the name, and never follows a symlink. The directory is not flushed. */
int local_draft_install(struct local_draft *draft, const char *name);
/* After a local_draft_begin that worked. Removes a draft that was not installed. */
void local_draft_end(struct local_draft *draft);

/* Opens the directory in which the file `path` is or would be, after following any symlink to it.
 * Returns the descriptor, or -1 with errno set. */
int local_draft_open_directory(const char *path, struct arena *arena, const char **name);
/* 0, or -1 with errno set. A directory that may not be read cannot be flushed, and passes. */
int local_draft_flush_directory(int directory);
