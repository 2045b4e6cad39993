/* A kind of work, with the model that its reads are held against. The model is in the workload's
 * own static memory, which no fault touches. */
#pragma once

#include <fcntl.h>
#include <inttypes.h>

#include "tests/simulator/checks/history.h"
#include "tests/simulator/checks/pattern.h"
#include "tests/simulator/cluster/mount.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/trace.h"

/* One program on one mount. It dies with the mount, at any point of a step. */
struct worker {
    struct mount *mount;
    struct file *file;   /* that it keeps open between steps; may be NULL */
    bool only_reads;     /* so it may go on from the cache while its mount is cut off */
    GPtrArray *unsynced; /* struct change: made through `file`, and not yet durable */
};

/* All but `prepare` may be NULL. */
struct workload {
    void (*prepare)(struct mount *observer); /* before any fault */
    void (*step)(struct worker *worker);     /* over and over, by `workers` on each mount */
    unsigned workers;
    void (*administer)(struct mount *observer); /* over and over, less often, by the observer */
    void (*wind_up)(struct mount *observer);    /* once the faults and the steps have stopped */
    void (*verify)(struct mount *mount);        /* then on every mount, and on a new one */
    void (*conclude)(struct mount *observer);   /* once the cluster has healed */
};

/* Each becomes the knob work.NAME, and is defined as workload_NAME. */
#define WORKLOADS(WORKLOAD)                                                                        \
    WORKLOAD(overwrites)                                                                           \
    WORKLOAD(appends)                                                                              \
    WORKLOAD(backups)                                                                              \
    WORKLOAD(databases)                                                                            \
    WORKLOAD(compression)                                                                          \
    WORKLOAD(expiry)                                                                               \
    WORKLOAD(extremes)                                                                             \
    WORKLOAD(hosting)                                                                              \
    WORKLOAD(images)                                                                               \
    WORKLOAD(locks)                                                                                \
    WORKLOAD(logs)                                                                                 \
    WORKLOAD(meddling)                                                                             \
    WORKLOAD(mirroring)                                                                            \
    WORKLOAD(notices)                                                                              \
    WORKLOAD(renames)                                                                              \
    WORKLOAD(unpacking)                                                                            \
    WORKLOAD(snapshots) WORKLOAD(quotas) WORKLOAD(erasure) WORKLOAD(room) WORKLOAD(tiers)

#define DECLARE_WORKLOAD(name) extern const struct workload workload_##name;
WORKLOADS(DECLARE_WORKLOAD)

/* For a call that has no cause to fail. */
#define MUST(call) REQUIRE((call) == 0, "error", "%s fails without a fault", #call)

/* These keep `unsynced` and its changes in step with what the calls promise. */

/* After the write that `change` stands for has returned `code`. A failure closes the file. */
void worker_wrote(struct worker *worker, struct change *change, int code);
void worker_sync(struct worker *worker);
void worker_close(struct worker *worker); /* if it has a file */
/* Now and then one or the other, so that some descriptors live long. */
void worker_maybe_sync(struct worker *worker);

/* Files that are written once, whole. A value gives their bytes and their size. */

size_t whole_size(uint64_t value, size_t size_max);
int whole_write(struct mount *mount, const char *path, uint64_t value, size_t size, bool sync);
/* Reads the file from its start. `*value` is 0 unless it has all `whole_size` bytes. Bytes that are
 * not those of any value fail the run. */
int whole_read(struct file *file, size_t size_max, uint64_t *value);
int whole_read_path(struct mount *mount, const char *path, size_t size_max, uint64_t *value);
