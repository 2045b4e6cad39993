/* Written bytes, from `write` until they are committed.
 *
 * A parcel is one buffer of one file's writes, in the order made. It is closed when it is full, old
 * or waited for. upload.c then stores it in a chunk, and commit.c or behind.c commits it. A file's
 * parcels are committed in order. */
#pragma once

#include "fuse/client/client.h"
#include "fuse/client/credit.h"

struct file;
struct node;

struct run {
    uint64_t offset; /* in the file; meaningless in a parcel of appends */
    uint32_t at;     /* in the buffer */
    uint32_t length;
};

enum parcel_state {
    PARCEL_FILLING,
    PARCEL_HELD, /* in the write-behind queue, until others can share its append */
    PARCEL_UPLOADING,
    PARCEL_STORED,
};

struct parcel {
    struct file *file;
    GList link; /* in the file's `parcels`, unless `finished` */
    uint32_t references;
    uint64_t serial;
    enum parcel_state state;
    bool finished; /* committed, or lost */
    bool append, unprivileged;
    bool acknowledged; /* it has bytes of a write that returns without waiting for the commit */
    bool over_quota;   /* no quota has been paid, so the master may refuse it */
    struct payment payment;
    bool behind;           /* the write-behind queue commits it */
    uint64_t after;        /* otherwise: the position in that queue that must be done first */
    uint64_t since_ms;     /* when it was begun; later, when it was closed */
    struct timespec mtime; /* of the last write */
    uint64_t end;          /* the highest file offset that it reaches */
    uint8_t *data;
    size_t length, room;
    GArray *runs;
    struct open_chunk *chunk; /* where it is, or is going */
    uint64_t chunk_offset;
};

/* A write on its way into parcels. */
struct intake {
    struct write_request rest; /* with `sync` if it waits for its commit */
    struct payment payment;
    bool over_quota;
    uint64_t serial; /* of the latest parcel that has taken some of it */
    int failure;     /* with `sync`: why that was thrown away */
};

struct parcels {
    GQueue files; /* that have any */
    uint64_t last_serial;
    size_t bytes;    /* of all buffers */
    size_t unstored; /* closed, and not yet on the chunkservers */
    size_t window;   /* the most of those that can be stored within the promised second */
    uint64_t losses;
    uint64_t losses_synced; /* as of the last sync of the whole mount that told of any */
    uint32_t commits_in_place; /* see commit_job */
    pthread_cond_t room;
};

void parcels_init(struct client *client);
void parcels_tick(struct client *client);

/* Moves as much of the write and its payment as fits into one parcel, waiting for memory. */
int parcels_add(struct client *client, const struct caller *caller, struct handle *handle,
                struct intake *intake);

void parcels_hurry(struct client *client); /* closes every file's */
void parcels_close(struct client *client, struct file *file);
/* Waits until all that was written so far is committed or lost: see handle_error. */
int parcels_commit(struct client *client, const struct caller *caller, struct file *file);
int parcels_drain(struct client *client, const struct caller *caller); /* every file's */
/* True if the write-behind queue has taken over all that the file has. */
bool parcels_leave_behind(struct client *client, struct file *file);
/* Throws the file's parcels away. Writes that wait for them fail. If any was acknowledged, that is
 * a loss, and spoils the file's writers. */
void parcels_lose(struct client *client, struct file *file, int code);

bool parcels_have_acknowledged(const struct file *file);
bool parcels_have_appends(const struct node *node);
void parcels_overlay_attr(const struct file *file, struct attr *attr);

struct parcel *parcel_ref(struct parcel *parcel);
void parcel_unref(struct client *client, struct parcel *parcel);
void parcel_set_state(struct client *client, struct parcel *parcel, enum parcel_state state);
void parcel_finish(struct client *client, struct parcel *parcel, bool committed);
/* Adds a stored parcel's extents, payment, time and flags to a commit. */
void parcel_describe(const struct parcel *parcel, struct op_commit *commit, struct arena *arena);
