/* The first phase of a write: placing closed buffers in open chunks, and sending them down the
 * chain.
 *
 * Several appends to a chunk are under way at once, but a buffer counts as stored only when all
 * that lies before it in the chunk is too. So a chunk's committed length never covers a gap. When
 * an append fails, the chunk is broken, and what was not yet stored goes to a new one.
 *
 * A *short* buffer, as an fsync of a few pages closes, does not wait for the long ones of other
 * files: it has threads that those never get. While such buffers keep meeting long ones, those go
 * to other chunks, and a file has only one on its way, since all that is may be in front of them.
 */
#pragma once

#include "common/env/habit.h"
#include "common/rpc/chunk_transfer.h"
#include "fuse/client/write/forwarding.h"

struct change;
struct writer;
struct write_buffer;
struct write_file;

/* A succession of chunks: a large file's own, or one that all others of a policy share. */
struct stream {
    struct open_chunk *chunk;
};

struct open_chunk {
    uint64_t id, session;
    struct stream *stream; /* NULL once nothing more will be placed here */
    uint32_t policy;
    struct geometry geometry;
    uint32_t slices, next_slice;
    uint32_t buffers; /* placed here and not yet freed; it is sealed when there are none */
    bool broken;
    bool committed; /* some of it is */
    bool has_gap;   /* an append failed or has no receipt, so none after it counts */
    uint64_t used_ms;
    uint64_t granted_until_ms;    /* no append starts after that: a new chunk brings a new grant */
    struct chunk_receipt receipt; /* that reaches furthest */
    GQueue appends;               /* under way, in chunk order */
    struct arena arena;
    struct chunk_lease lease;
    GList link;
};

struct uploads {
    GQueue waiting; /* buffers, by serial */
    GQueue chunks;
    struct geometry geometry;     /* that the next chunk is likely to have */
    uint64_t chunk_capacity;      /* the master's chunk_size, in that */
    uint64_t old_reader_until_ms; /* until then, new chunks are of format 1 */
    GHashTable *shared;           /* of struct stream; NULL until needed */
    uint32_t running;             /* jobs */
    uint32_t running_long;        /* those of them that are sending a long buffer */
    size_t ahead_bytes;           /* of appends that are answered, and wait for an earlier one */
    struct habit meetings;        /* of short buffers with the long ones of other files */
    uint64_t round_trip_ms;       /* of the latest chain; 0 unless that is distant */
    bool starting, allocating;
    uint32_t failures, full_failures, stalls; /* in a row */
    uint64_t starved_since_ms;                /* 0 unless buffers are waiting for room */
    struct forwarding forwarding;
    GArray *to_seal;
    bool sealing;
};

/* Links between chunkservers have failed for as long as accepted bytes wait for room. */
bool uploads_are_cut(const struct uploads *uploads);
/* `capacity` is as in session_reply. */
void uploads_open_session(struct writer *writer, uint64_t capacity);
void uploads_free(struct writer *writer);
void uploads_tick(struct writer *writer);
void uploads_break_all(struct writer *writer); /* the session is over */

void upload_submit(struct writer *writer, struct write_buffer *buffer);
/* The master refused the commit of a stored buffer: its chunk is sealed. */
void upload_again(struct writer *writer, struct write_buffer *buffer);
void upload_unplace(struct writer *writer, struct write_buffer *buffer);
void upload_end_stream(struct writer *writer, struct stream *stream);

bool upload_is_long(const struct write_buffer *buffer);
/* Where the next short buffer of the file, or of a new one, would go. 0 if no tail can name that.
 */
uint64_t upload_chunk_for_tail(const struct writer *writer, const struct write_file *file,
                               uint32_t policy);

/* Adds those that its commits need. */
void upload_add_receipts(struct writer *writer, struct change *change, struct arena *arena);

/* True while bytes that were accepted are waiting for room. */
bool upload_is_starved(const struct writer *writer);
