/* The arguments and results of client.h that the parts of the client work with too. */
#pragma once

#include <stdatomic.h>
#include <sys/uio.h>

#include "common/wire/messages.h"

struct handle; /* an open file */
struct lock_handle;

struct client_stat {
    struct attr attr; /* with the writes that are still buffered */
    /* Differs from an earlier one if the bytes have changed since, other than by our own calls. */
    uint64_t foreign_version;
    bool leased;      /* a recall will come before another mount changes the inode */
    bool growth_told; /* even without a lease, the outer cache's `watch` is called if it grows */
    uint64_t attr_ms; /* how long the attributes may be cached */
    uint64_t name_ms; /* how long the name that led here may be cached */
};

struct open_mode {
    bool writable;
    bool appending;
};

struct read_result {
    const struct iovec *parts;
    int count;
    size_t length;           /* short only at the end of the file */
    struct client_stat stat; /* of the version that was read */
};

struct read_request {
    uint64_t offset;
    size_t length;
    bool once; /* the caller keeps the bytes, so the client need not */
    bool warm; /* they are to stay in the disk cache; -ENODEV if that takes nothing */
    /* Called once on success, without the client's lock. */
    void (*deliver)(void *context, const struct read_result *result);
    void *context;
};

struct write_request {
    uint64_t offset; /* with `append`: where the caller supposes the end to be */
    const void *data;
    size_t length;
    bool append;
    bool sync;
    bool unprivileged; /* the write clears setuid and setgid */
    bool outsider;     /* of the file's group: it clears setgid even if the group cannot execute */
    bool mode_checked; /* the caller has cleared them already, if the file had them */
    bool written_back; /* dirty pages: a program has been told nothing, so a failure is a loss */
};

struct file_digest {
    uint8_t sha256[32];
};

/* Whoever asks fills in the first six fields, zeroes the rest, and keeps it until `done`. */
struct lock_request {
    struct handle *handle;
    struct file_lock lock;
    bool wait;
    bool one_mount; /* it fails with -EAGAIN if another mount has a lock on the range */
    void (*done)(struct lock_request *request, int code); /* once, without the client's lock */
    uint64_t number; /* as `waiter` in op_lock; the client chooses, if all are 0 */

    struct lock_handle *through;
    GList link;
    uint64_t place_ms; /* how long the master keeps its place in the queue; 0 if it has none */
    uint64_t give_up_ms, retry_ms;
    bool trying, woken;
    bool grown, owed_growth; /* the file has, since the last try; the master will say if it does */
    atomic_bool interrupted, refused;
};

struct backlog {
    uint64_t changes; /* queued operations, and buffers of writes */
    uint64_t bytes;   /* in those buffers */
    uint64_t losses;  /* that no fsync has reported */
};
