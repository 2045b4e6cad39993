/* A file of a fixed size, whose blocks many workers overwrite, punch out and read. */
#pragma once

#include "tests/simulator/workloads/workload.h"

struct blocks {
    const char *path;
    size_t size, count;
    struct history *histories; /* one for each block */
    bool fragmented;
};

void blocks_create(struct blocks *blocks, struct mount *mount, const char *path, size_t size,
                   size_t count);
/* Writes its zeros anew, so that each block is an extent of its own. */
void blocks_fragment(struct blocks *blocks, struct mount *mount);
void blocks_step(struct blocks *blocks, struct worker *worker);
/* A few blocks, through the worker's file. A failure closes that. */
void blocks_change(struct blocks *blocks, struct worker *worker);
int blocks_read(const struct blocks *blocks, struct file *file); /* all of them */
void blocks_verify(const struct blocks *blocks, struct mount *mount);
/* For `count` blocks from `first`. It fills in the sighting's `what` and `value`. */
void blocks_check(const struct blocks *blocks, size_t first, size_t count, const GString *bytes,
                  struct sighting sighting);
