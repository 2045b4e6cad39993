/* One data folder: its health, its room, and the little that it remembers besides chunks. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "chunkd/base/wakeup.h"
#include "chunkd/store/chunk_file.h"
#include "chunkd/store/disk_timing.h"
#include "chunkd/store/disk_turns.h"
#include "common/disk/data_folder.h"
#include "common/wire/messages.h"
#include "common/wire/places.h"

enum {
    DISKS_MAX = 256,
};

#define DISK_HUNG_REASON                                                                           \
    "it has not answered for disk_timeout, and comes back by itself once it does"
#define DISK_EMPTY_REASON                                                                          \
    "the folder held data and is now empty; mount its disk. If the disk was "                      \
    "replaced, run `gfsfs disk add`, or restart with --accept-empty"

enum disk_state {
    DISK_NEW,     /* empty, and formatted once a master accepts the server */
    DISK_SERVING, /* perhaps full */
    DISK_FAILED,  /* out until the next start, or until it is added again */
    DISK_EMPTY,   /* it had data and turned up without, so it is left alone */
    DISK_HUNG,    /* out until it answers again */
    DISK_LATE,    /* it hung at the start, so it is not open; it is added once it answers */
    DISK_REMOVED, /* for good; if its folder is added again, that is another struct disk */
};

/* The same on every disk of a server, so that it survives the loss of any. */
struct disk_memory {
    uint64_t position;      /* the highest log position that a master has told */
    uint64_t scrubbed_id;   /* the chunk that the scrub checked last */
    uint64_t scrubbed_time; /* and when, in milliseconds since the epoch */
    uint64_t path_count;
    uint64_t paths[DISKS_MAX]; /* a hash of the path of each of the server's disks */
    uint64_t secured;          /* the highest `metalog_secured` that a master has told */
};

struct disk {
    char *path; /* absolute */
    struct data_folder folder;
    int chunks_fd;
    int memory_fd;
    uint64_t memory_serial; /* once the server has joined, only its watcher writes the memory */
    uint64_t capacity;      /* as in the settings */
    uint64_t reserve;
    const char *label; /* these two are as in disk_report */
    uint32_t tier;
    char ordered_label[LABEL_BYTES_MAX + 1]; /* that it was added with */

    _Atomic enum disk_state state;
    atomic_bool read_only;   /* it serves its chunks and takes none, until the next start */
    atomic_bool draining;    /* it takes no new chunks, and gives its own up */
    _Atomic uint64_t chunks; /* these two are kept by the chunk index */
    _Atomic int64_t used;

    struct disk_timing timing;
    struct disk_turns turns;
    struct wakeup wanted; /* its watcher sleeps on this: see jobs/disk_watcher.h */
    uint32_t transfers;   /* reads and appends under way: see api/transfers.c */

    _Atomic unsigned holds; /* see disk_hold */
    atomic_bool closed;     /* it is removed, and none of its descriptors is open */
    atomic_bool unfindable; /* a restart would leave it out */

    /* After the start, only for the thread that carries out orders: see disk_roster.h. */
    bool listed; /* in `data` */
    bool added, excluded;
    bool held_data;         /* so that it is not to be formatted if it turns up empty */
    uint64_t roster_serial; /* that it is known to have */

    /* As of the latest review: see jobs/disk_monitor.h. */
    _Atomic uint64_t delay_us; /* as in disk_report */
    atomic_bool slow;
    atomic_bool shunned;  /* it keeps its callers waiting, and another disk here does not */
    atomic_bool vacating; /* it is slow, and such a disk has room for new chunks */
    atomic_bool loading;  /* it has come into service, and its chunks are being listed */

    /* Guarded by the disk set's lock. */
    uint64_t remembered; /* the edition of the set's memory that it has */
    uint64_t answered;   /* the latest request to store that, which it has tried */

    pthread_mutex_t upgrade_lock; /* guards the format of `folder` */

    pthread_mutex_t lock; /* guards the rest */
    int64_t promised;     /* to writes that are under way */
    int64_t limit;        /* for `used`, as of the last probe */
    int64_t hard_limit;   /* the same with the reserve */
    int64_t borrowed;     /* see disk_borrow */
    int64_t lendable;     /* the most that it may be */
    uint64_t total;
    struct error trouble;
};

void disk_init(struct disk *disk, const char *path, uint64_t capacity, uint64_t reserve);
void disk_close(struct disk *disk);

/* Opens an owned folder's contents, writing nothing. `memory` is zeroed if none is stored. */
int disk_load(struct disk *disk, struct disk_memory *memory, struct error *error);
/* Makes whatever is missing of the identity and the contents, and puts the disk into service. A
 * folder from another server or host gets the identity of this one. */
int disk_format(struct disk *disk, const struct data_identity *identity, struct error *error);
int disk_remember(struct disk *disk, const struct disk_memory *memory, struct error *error);
/* Reads the memory from the disk itself, for the time that it takes. */
void disk_read_memory(const struct disk *disk);

/* As chunk_file_create. The folder's identity gets the newest format first, if the chunk needs it.
 */
int disk_create_file(struct disk *disk, struct chunk_label label);

/* As chunk_file_write_out. With a `step`, it takes turns and waits: see disk_turns.h. */
int disk_write_out(struct disk *disk, int fd, uint64_t id, uint32_t first, uint32_t end,
                   uint32_t step);

void disk_take_out(struct disk *disk, enum disk_state state, const char *reason);
void disk_found_read_only(struct disk *disk);
bool disk_is_writable(const struct disk *disk); /* in service, and not read-only */
bool disk_put_back(struct disk *disk);          /* false unless it was hung */
bool disk_is_out(const struct disk *disk);
bool disk_is_leaving(const struct disk *disk); /* read-only or draining */

/* Makes it DISK_REMOVED, unless it is in service and has chunks or is about to. */
bool disk_remove(struct disk *disk);
/* The descriptors of a removed disk stay open while it has a hold, a promise or a disk_call. So
 * take one of those first, and then see that the disk, or a chunk on it, is in service. */
void disk_hold(struct disk *disk);
void disk_let_go(struct disk *disk);
/* Closes the descriptors of a removed disk, if nothing keeps them open. */
void disk_try_closing(struct disk *disk);

/* Measures the room, and checks that the folder is still in its place. May block on the disk. */
int disk_probe(struct disk *disk, struct error *error);

uint64_t disk_room(struct disk *disk, bool with_reserve);
/* Sets room aside for a new file, until disk_release. -ENOSPC if there is not enough. */
int disk_promise(struct disk *disk, uint64_t bytes, bool with_reserve, struct error *error);
/* The same for an open chunk, which may grow on a draining disk until the master has sealed it. */
int disk_promise_append(struct disk *disk, uint64_t bytes, struct error *error);
void disk_release(struct disk *disk, uint64_t bytes);
/* A new chunk that is made with the reserve takes no room from writers, who may have been promised
 * it, until deletes repay the loan. Only a part of the reserve is lent. Returns how much is. */
uint64_t disk_borrow(struct disk *disk, uint64_t bytes);
void disk_repay(struct disk *disk, uint64_t bytes);
void disk_found_full(struct disk *disk); /* by a write; holds until the next probe */
bool disk_is_full(struct disk *disk);

void disk_describe(struct disk *disk, struct arena *arena, struct disk_report *report);
void disk_add_reserve(struct disk *disk, struct server_load *load);
