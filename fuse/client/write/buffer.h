/* Written bytes, from `write` until they are committed.
 *
 * A write buffer holds the latest bytes of some ranges of one file. It is closed when it is full,
 * old or waited for, and its bytes are then put in the file's order, so that writes which touch
 * become one extent. upload.c then stores it in a chunk, and commit.c or behind.c commits it. A
 * file's buffers are committed in order. */
#pragma once

#include "fuse/client/meta/extent_map.h"
#include "fuse/client/write/credit.h"
#include "fuse/client/write/file.h"

enum buffer_state {
    BUFFER_FILLING,
    BUFFER_HELD, /* in the write-behind queue, until others can share its append */
    BUFFER_UPLOADING,
    BUFFER_STORED,
};

struct write_buffer {
    struct write_file *file;
    GList link; /* in the file's `buffers`, unless `finished` */
    uint32_t references;
    uint64_t serial;
    enum buffer_state state;
    bool finished; /* committed, or lost */
    bool append, unprivileged;
    bool drops_capability; /* the kernel leaves that to us for a direct_io write */
    bool acknowledged;     /* it has bytes of a write that returns without waiting for the commit */
    bool over_quota;       /* no quota has been paid, so the master may refuse it */
    /* See tails.h. */
    bool synced, noted;
    bool replayed;             /* it is durable, and the master's to commit */
    struct noted_place former; /* where it was noted, if it ever was */
    struct payment payment;
    bool behind;           /* the write-behind queue commits it */
    uint64_t after;        /* otherwise: the position in that queue that must be done first */
    uint64_t since_ms;     /* when it was begun; later, when it was closed */
    struct timespec mtime; /* of the last write */
    uint64_t end; /* the highest file offset that it reaches, unless a queued cut hides that */
    uint8_t *data;
    size_t length, room;
    struct extent_map runs;   /* `chunk_offset` is the place in `data`; appends count from 0 */
    struct open_chunk *chunk; /* where it is, or is going */
    uint64_t chunk_offset;
    struct unstored_record *record; /* unless `finished`, or durable */
};

/* A write on its way into buffers. */
struct intake {
    struct write_request rest; /* with `sync` if it waits for its commit */
    struct payment payment;
    bool over_quota;
    uint64_t serial; /* of the latest buffer that has taken some of it */
    int failure;     /* with `sync`: why that was thrown away */
};

struct buffers {
    GQueue files; /* that have any */
    uint64_t last_serial;
    size_t bytes;    /* of all buffers */
    size_t unstored; /* closed, and not yet on the chunkservers */
    size_t window;   /* the most of those that can be stored within the promised second */
    uint64_t losses;
    uint64_t losses_synced;    /* as of the last sync of the whole mount that told of any */
    uint32_t commits_in_place; /* see commit_job */
    pthread_cond_t room;
};

void buffers_init(struct writer *writer);
void buffers_tick(struct writer *writer);

/* Moves as much of the write and its payment as fits into one buffer, waiting for memory. */
int buffers_add(struct writer *writer, const struct caller *caller, struct write_handle *handle,
                struct intake *intake);

void buffers_hurry(struct writer *writer); /* closes every file's */
void buffers_close(struct writer *writer, struct write_file *file);
/* True if the write-behind queue has taken over all that the file has. */
bool buffers_leave_behind(struct writer *writer, struct write_file *file);
size_t buffers_count_runs(const struct write_file *file);
/* For a truncation that is queued behind them all: hides their bytes from `size` on. */
void buffers_cut(struct write_file *file, uint64_t size);
/* Throws away the file's buffers that are not durable. Writes that wait for them fail. If any was
 * acknowledged, that is a loss, and spoils the file's writers. */
void buffers_lose(struct writer *writer, struct write_file *file, int code);
void buffers_note_loss(struct writer *writer, struct write_file *file, int code); /* only that */
/* Inodes with losses that neither their own fsync nor a sync of the whole mount has reported. */
size_t buffers_count_unreported(const struct writer *writer);

bool buffers_have_acknowledged(const struct write_file *file);

/* Though it may not be committed. */
static inline bool buffer_is_durable(const struct write_buffer *buffer)
{
    return buffer->noted && buffer->state == BUFFER_STORED;
}

struct write_buffer *buffer_ref(struct write_buffer *buffer);
void buffer_unref(struct writer *writer, struct write_buffer *buffer);
void buffer_set_state(struct writer *writer, struct write_buffer *buffer, enum buffer_state state);
void buffer_finish(struct writer *writer, struct write_buffer *buffer, bool committed);
/* Adds a stored buffer's extents, payment, time and flags to a commit. */
void buffer_describe(const struct write_buffer *buffer, struct op_commit *commit,
                     struct arena *arena);
