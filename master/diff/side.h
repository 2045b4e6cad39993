/* One instant of a directory tree: what is in it, and under which names.
 *
 * Inodes go by their live numbers here, whether the instant is a snapshot or the present. */
#pragma once

#include "master/store/store.h"

/* A directory. What it says is found once for each transaction. */
struct spot {
    uint64_t ino;
    const struct spot *parent; /* NULL for the top, and outside */
    const char *name;
    bool inside;
    bool open; /* the actor may list it, and every directory on the way to it */
};

struct side {
    struct txn *txn;
    const struct actor *actor;
    struct arena *arena;
    uint64_t top;
    uint64_t epoch; /* UINT64_MAX for the live tree */
    GHashTable *spots;
};

void side_free(struct side *side);

/* The number under which the store has the inode at this instant. */
uint64_t side_number(const struct side *side, uint64_t ino);
/* It may be found though it is outside. */
bool side_inode(const struct side *side, uint64_t ino, struct arena *arena, struct inode_row *row);
/* The inode that has the name, or 0. */
uint64_t side_find(const struct side *side, uint64_t directory, const char *name);
const struct spot *side_spot(struct side *side, uint64_t directory);

/* A name inside the tree. The top has the name "", in no directory. */
struct edge {
    const struct spot *directory;
    const char *name; /* lasts until the walk goes on */
};

/* An inode's names inside the tree, always in the same order. */
struct edge_walk {
    struct edge edge;
    struct side *side;
    struct inode_row inode;
    struct arena *arena;
    bool own; /* the name that its own row has is yet to come */
    struct scan links;
};

void side_start_edges(struct edge_walk *walk, struct side *side, uint64_t ino, struct arena *arena);
bool side_next_edge(struct edge_walk *walk);
bool side_holds(struct side *side, uint64_t ino);

const char *side_path(const struct edge *edge, struct arena *arena); /* "" for the top */
