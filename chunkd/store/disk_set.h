/* The disks of one chunkserver, which share one identity and one memory. Thread-safe. */
#pragma once

#include "chunkd/base/settings.h"
#include "chunkd/store/disk.h"
#include "common/wire/places.h"

struct disk_set {
    struct disk *disks;   /* with room for DISKS_MAX */
    _Atomic size_t count; /* it only rises: a removed disk keeps its place */
    uint64_t server;
    uint64_t host;            /* a hash of its name, never 0; the first value of each identity */
    _Atomic uint64_t cluster; /* 0 until the server has joined one */

    char labels[SERVER_TIERS_MAX][LABEL_BYTES_MAX + 1]; /* by tier; the first is empty */

    /* The latest values, which disk_set_remember stores. */
    _Atomic uint64_t position;
    _Atomic uint64_t secured;
    _Atomic uint64_t scrubbed_id;
    _Atomic uint64_t scrubbed_time;

    uint64_t roster_serial; /* these two are for disk_roster.c */
    GString *roster;

    uint64_t timeout_ms; /* these two are for disk_start.c; 0 for no limit */
    GHashTable *scouts;

    pthread_mutex_t lock;      /* guards the rest; after joining, it is never held across I/O */
    struct disk_memory stored; /* what each disk is to have */
    uint64_t edition;          /* rises whenever that changes */
    uint64_t requests;         /* to store it */
    pthread_cond_t answered;
    struct error trouble; /* of the latest disk that could not */
};

/* Writes nothing into any folder. A folder that is in use, foreign, newer or another cluster's
 * fails the call; one that is broken, hangs or has turned up empty is only taken out, unless none
 * is left. If only a disk that hangs can tell which server this is, it waits for one, and then
 * fails with -EAGAIN.
 */
int disk_set_open(struct disk_set *set, const struct chunkd_settings *settings,
                  struct error *error);
void disk_set_close(struct disk_set *set);

/* Once a master of `cluster` has accepted the server: formats the disks that are new. */
void disk_set_join(struct disk_set *set, uint64_t cluster);

/* After joining, and by one thread. Opens and formats a folder, which may hold another server's
 * chunks. The disk takes no chunk before disk_set_admit; else give it to disk_close. */
int disk_set_prepare(struct disk_set *set, const struct chunkd_settings *settings, const char *path,
                     const char *label, struct disk **disk, struct error *error);
void disk_set_admit(struct disk_set *set, struct disk *disk);
void disk_set_forget(struct disk_set *set, const struct disk *disk); /* after disk_remove */
/* The disk with this canonical path, unless it is removed; or NULL. */
struct disk *disk_set_find(struct disk_set *set, const char *path);
/* Those that are not both removed and closed; if there is none, one that is. */
bool disk_set_shows(const struct disk_set *set, const struct disk *disk);

/* After joining. Has the disks' watchers store the latest values, and waits for them, but for a
 * shunned disk only while no other has them. An error if no disk does. */
int disk_set_remember(struct disk_set *set, const struct caller *caller, struct error *error);
/* For a disk's watcher. It writes if it has been asked to; with REMEMBER_CHANGES also if the disk
 * lacks the latest values. A disk that fails at it is taken out. */
enum remembering {
    REMEMBER_IF_ASKED,
    REMEMBER_CHANGES,
    REMEMBER_ANYWAY,
};
void disk_set_remember_on(struct disk_set *set, struct disk *disk, enum remembering when);

/* Picks a disk for a new file, by room, and has disk_promise set `bytes` aside on it. `tier` is as
 * in a job. A shunned disk is the last resort. */
int disk_set_choose(struct disk_set *set, uint32_t tier, uint64_t bytes, bool with_reserve,
                    struct disk **disk, struct error *error);

/* Whether a write that failed with `code` shows that the whole disk cannot be trusted. */
bool disk_set_error_is_fatal(int code);
