/* One run of the model test: a store, and the model that it must agree with. */
#pragma once

#include "master/store/store.h"
#include "tests/unit/master/namespace_model.h"
#include "tests/unit/master/rig.h"

enum {
    SESSIONS = 2,
    TRIAL_SNAPSHOTS = 6
};

struct trial_snapshot {
    uint64_t top; /* 0 for an unused place */
    struct model model;
};

struct trial {
    GRand *random;
    struct model model;
    struct txn *txn;
    struct arena arena;
    uint64_t seq;
    uint64_t chunks[SESSIONS + 1]; /* each session's open one */
    uint64_t used[SESSIONS + 1];
    unsigned successes;
    struct trial_snapshot snapshots[TRIAL_SNAPSHOTS];
    unsigned restores;
    unsigned recoveries;
};

/* trial.c */

uint32_t trial_below(struct trial *trial, uint32_t limit);
/* Mostly an inode of that type, sometimes any other, and now and then none. */
uint64_t trial_pick(struct trial *trial, uint32_t type);
/* Sometimes after a try that is undone, as a recall would have it, and sometimes twice. */
struct result trial_run(struct trial *trial, uint64_t session, struct op op);
/* Reads the type, versions, names, bytes and xattrs of an inode, live or not. */
struct model_node trial_read_node(struct txn *txn, uint64_t ino);

/* trial_history.c */

/* Takes, deletes, purges or restores a snapshot, recovers from the trash, or compacts. */
void trial_step_history(struct trial *trial);
/* Takes out of the trash the items that hold these inodes. */
void trial_discard(struct trial *trial, const uint64_t *inodes, size_t count);
/* Holds every snapshot, and the usage of every directory, against the model. */
void trial_compare_history(struct trial *trial);
/* Deletes all there is, and asserts that no row and no live byte is left of it. */
void trial_delete_everything(struct trial *trial);
