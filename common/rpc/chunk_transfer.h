/* The calling side of a chunkserver's data routes. Both carry whole slices as a raw body.
 *
 *   PUT /v1/chunks/ID?slice=FIRST&timeout=MS&grant=GRANT
 *   GET /v1/chunks/ID?slice=FIRST&count=N&format=FORMAT&grant=GRANT[&rebuild=DOUBTFUL|&frames=1]
 *
 * Either fails with -EACCES if the grant does not cover it, and with -E_GRANT_EXPIRED.
 *
 * A PUT creates the chunk if need be, is forwarded along the grant's chain as it arrives, and is
 * answered once every member has flushed it. PUTs to one chunk may overlap in time and arrive in
 * any order, but a slice is written only once. After any failure the writer gives the chunk up. */
#pragma once

#include "common/rpc/http_client.h"
#include "common/wire/frame.h"

struct chunk_append {
    uint64_t chunk;
    uint32_t first_slice;
    const void *payload;
    size_t length;
    const char *head; /* the address of the chain's first member */
    const char *grant;
    uint64_t stall_ms; /* each member allows the next one less, so the silent one gets the blame */
    const char *note;  /* from note_to_text, or NULL */
};

/* The head's signed word on how much of the chunk the whole chain has. */
struct chunk_receipt {
    uint64_t length; /* payload bytes from the start, without a gap */
    char text[128];
};

/* On failure error->server is the member at fault. ENOSPC if that one is full. */
int chunk_transfer_append(struct http_client *http, const struct chunk_append *append,
                          struct chunk_receipt *receipt, const struct caller *caller,
                          struct error *error);

/* In the reply to a read of a hot chunk: how many copies it has now. */
#define CHUNK_COPIES_HEADER "Gfsfs-Copies"

struct chunk_read {
    const char *address;
    uint64_t chunk;
    uint32_t first_slice;
    uint32_t count;
    bool recut; /* the slices are to be of format 1, whatever the chunk's is */
    uint64_t stall_ms;
    uint8_t *payload;       /* room for `count` payloads */
    uint8_t *const *places; /* or else, a place for each payload that is wanted */
    /* One flag for each slice. A slice whose flag is set is left alone; the flag is set for each
     * other one that arrives intact. So several damaged copies can add up to a whole. */
    bool *have;
    const char *grant; /* what a GRANT_READ_RANGE does not cover arrives as zeros */
    /* The chunk is encoded, and the server is to get the slices from the fragments that the grant
     * names, those in the set `doubtful` last. -E_NO_SERVERS if too few of them answer. */
    bool rebuild;
    uint32_t doubtful;
    uint32_t reader; /* the same in all reads of one mount; 0 for a server */
    uint32_t copies; /* out: from CHUNK_COPIES_HEADER, if there was one */
    /* With these, the slices of a compressed chunk are its plain ones, which come as frames, into
     * `payload`. -E_NO_SERVERS if the server needs others for that, and they do not answer. */
    struct frame_unpackers *unpackers;
    uint32_t bad_slice; /* out, with -E_DAMAGED: the first that was bad or missing */
    uint64_t waited_ms; /* out: the longest that the server was silent */
};

/* Fetches from the first to the last slice that is still wanted. 0 once all are there; -E_DAMAGED
 * if the copy is bad or too short, -ENOENT if the server has none. */
int chunk_transfer_read(struct http_client *http, struct chunk_read *read,
                        const struct caller *caller, struct error *error);

struct chunk_outcome {
    int code;
    struct error error;
};

/* When reads are given up, with -ECANCELED, because their slices can be had in another way. */
struct chunk_impatience {
    uint64_t after_ms; /* of silence; more if the reads that have ended were slow too */
    size_t most;       /* only so many can be done without */
};

/* The same for up to HTTP_TRANSFERS_MAX reads at once, on this thread. `impatience` may be NULL. */
void chunk_transfer_read_all(struct http_client *http, struct chunk_read *reads,
                             struct chunk_outcome *outcomes, size_t count,
                             const struct chunk_impatience *impatience,
                             const struct caller *caller);

/* The same in steps, on one thread. Reads may share their `payload` and `have`, and so race each
 * other. Each ends with finish or abort, and `read` must last until then. */
struct reception *chunk_read_begin(struct http_client *http, struct chunk_read *read,
                                   const struct caller *caller);
/* The index of one that is over; or `count` once all have been silent for `silence_ms`, unless that
 * is 0. */
size_t chunk_reads_await(struct reception *const *receptions, size_t count, uint64_t silence_ms);
int chunk_read_finish(struct http_client *http, struct reception *reception,
                      const struct caller *caller, struct error *error);
void chunk_read_abort(struct reception *reception);

#define CHUNK_ROUTE_PREFIX "/v1/chunks/"
/* A reply with this header has only payloads in its body, as sendfile yields them in format 2. The
 * header has their checksums, in base64. */
#define CHUNK_CHECKSUMS_HEADER "Gfsfs-Checksums"

/* In a reply of up to this many slices, one that the disk cannot read is zeros. A longer reply
 * breaks off there. */
enum {
    CHUNK_SHORT_READ_SLICES = 4
};

enum {
    CHUNK_SHORT_APPEND_SLICES = 15, /* libcurl sends a body under 64 KiB along with the header */
    CHUNK_REBUILD_SLICES_MAX = 256,
    CHUNK_COMPRESSED_SLICES_MAX = 2048, /* plain ones, in one read */
    CHUNK_REBUILD_STALL_MS = 3000, /* that a server which rebuilds allows each round of reads */
};

/* How long a member that was itself allowed `stall_ms` waits for the next. */
static inline uint64_t chunk_transfer_next_stall(uint64_t stall_ms)
{
    return stall_ms - stall_ms / 8;
}

/* Cuts a stream into whole slices, copying only those that straddle two pieces. */
struct slice_stream {
    size_t size; /* of each; the rest starts zeroed */
    size_t held;
    uint8_t partial[SLICE_SIZE_MAX];
};

/* Takes bytes from the front of `piece`. Returns how many whole slices are at `*slices`, where they
 * stay until the next call; 0 once the piece is used up. */
uint32_t slice_stream_next(struct slice_stream *stream, struct bytes *piece,
                           const uint8_t **slices);
