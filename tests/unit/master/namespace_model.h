/* A tiny filesystem in plain arrays, with one cell for each name, byte and locked byte. */
#pragma once

#include "common/wire/messages.h"

enum {
    MODEL_NODES = 48,
    MODEL_NAMES = 4, /* "a" to "d" */
    MODEL_BYTES = 96,
    MODEL_OWNERS = 4, /* two for each of two sessions */
    MODEL_LOCK_BYTES = 12,
};

struct model_byte {
    uint64_t chunk; /* 0 in a hole */
    uint64_t offset;
};

struct model_node {
    uint64_t ino; /* 0 for an unused node */
    uint32_t type;
    uint64_t version;
    uint64_t data_version;
    uint64_t size; /* of a file */
    bool has_snapshots;
    uint64_t entries[MODEL_NAMES];
    struct model_byte bytes[MODEL_BYTES];
    bool preallocated[MODEL_BYTES];
    bool xattrs[MODEL_NAMES]; /* "user.a" to "user.d" */
    uint8_t locks[MODEL_OWNERS][MODEL_LOCK_BYTES];
};

struct model {
    struct model_node nodes[MODEL_NODES];
    uint64_t next_ino;
};

void model_start(struct model *model);
struct model_node *model_find(struct model *model, uint64_t ino); /* 0 finds an unused node */
uint32_t model_links(struct model *model, const struct model_node *node);

/* Returns what `apply` must. Ranges lie within the arrays, and chunks take what is committed.
 * A lock's `owner` is its row in `locks`. */
int model_apply(struct model *model, const struct op *op);
