#include "fuse/client/write/upload.h"

#include <inttypes.h>
#include <string.h>

#include "common/rpc/chunk_transfer.h"
#include "fuse/client/chunks/copies.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/open_chunk.h"

enum {
    MOST_RUNNING = 4,  /* with long buffers, and as many with short ones */
    MOST_LONG = 6,     /* counting those of files that have no other on its way */
    MOST_DISTANT = 16, /* in place of both; the window of buffer.c bounds their bytes */
    SHORT_BYTES = 256 << 10,
    SHARED_BYTES = 1 << 20, /* small buffers that wait together go in one append of up to this */
    FIRST_STALL_MS = 5000, /* doubles while appends keep failing, in case the disks are just slow */
    LONGEST_STALL_MS = 40000,
    /* Accepted bytes wait so long for room that something else has taken. Not for ever: a deletion
     * that would make room may be queued behind them. */
    ROOM_WAIT_MS = 30000,
    OLD_READER_MS = 60000,
    FULL_TRIES = 12, /* chunkservers say that they are full, though the master does not */
};

struct append {
    struct open_chunk *chunk;
    uint32_t first_slice;
    size_t length;
    GPtrArray *buffers; /* each holds a reference */
    char *note;
    bool answered, failed;
};

static void upload_job(void *context, const struct caller *caller, void *unused);

bool upload_is_long(const struct write_buffer *buffer)
{
    return buffer->length > SHORT_BYTES;
}

/* The first waiting buffer that may be sent now, or NULL. A file's buffers keep their order. */
static GList *find_next(const struct uploads *uploads)
{
    bool distant = uploads->round_trip_ms > 0;
    uint32_t most = distant ? MOST_DISTANT : MOST_RUNNING, all = distant ? most : MOST_LONG;
    most = habit_holds(&uploads->meetings) ? 1 : most;
    for (GList *link = uploads->waiting.head; link; link = link->next) {
        const struct write_buffer *buffer = link->data;
        const struct write_buffer *before = buffer->link.prev ? buffer->link.prev->data : NULL;
        bool follows = before && before->state == BUFFER_UPLOADING;
        if (buffer->finished ||
            (!(follows && !before->chunk) &&
             (!upload_is_long(buffer) || uploads->running_long < (follows ? most : all))))
            return link;
    }
    return NULL;
}

static void start_job(struct writer *writer)
{
    struct uploads *uploads = &writer->uploads;
    if (uploads->allocating || uploads->starting ||
        uploads->running - uploads->running_long >= MOST_RUNNING || !find_next(uploads))
        return;
    uploads->running++;
    uploads->starting = true;
    jobs_run(writer->core, JOB_UPLOAD, upload_job, writer, NULL);
}

void upload_submit(struct writer *writer, struct write_buffer *buffer)
{
    GQueue *waiting = &writer->uploads.waiting;
    GList *before = waiting->tail;
    while (before && ((struct write_buffer *)before->data)->serial > buffer->serial)
        before = before->prev;
    buffer_set_state(writer, buffer, BUFFER_UPLOADING);
    g_queue_insert_after(waiting, before, buffer_ref(buffer));
    start_job(writer);
}

void upload_again(struct writer *writer, struct write_buffer *buffer)
{
    buffer->noted = false;
    buffer->chunk->broken = true;
    open_chunk_retire(writer, buffer->chunk);
    upload_unplace(writer, buffer);
    if (!buffer->finished)
        upload_submit(writer, buffer);
}

bool upload_is_starved(const struct writer *writer)
{
    return writer->uploads.starved_since_ms != 0;
}

bool uploads_are_cut(const struct uploads *uploads)
{
    return forwarding_cut_for_ms(&uploads->forwarding) >= ROOM_WAIT_MS;
}

/* As far as we know. The master sorts out bytes that land in a chunk of another policy. */
static uint32_t policy_of(const struct write_buffer *buffer)
{
    return buffer->file->node->attr.policy;
}

static struct stream *stream_of(struct writer *writer, const struct write_buffer *buffer,
                                uint32_t policy)
{
    struct uploads *uploads = &writer->uploads;
    if (buffer->file->large)
        return &buffer->file->stream;
    if (!uploads->shared)
        uploads->shared = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    bool apart = upload_is_long(buffer) && habit_holds(&uploads->meetings);
    void *key = GUINT_TO_POINTER(policy << 1 | apart);
    struct stream *stream = g_hash_table_lookup(uploads->shared, key);
    if (!stream) {
        stream = g_new0(struct stream, 1);
        g_hash_table_insert(uploads->shared, key, stream);
    }
    return stream;
}

uint64_t upload_chunk_for_tail(const struct writer *writer, const struct write_file *file,
                               uint32_t policy)
{
    const struct stream *stream =
        file && file->large ? &file->stream
        : writer->uploads.shared
            ? g_hash_table_lookup(writer->uploads.shared, GUINT_TO_POINTER(policy << 1))
            : NULL;
    const struct open_chunk *chunk = stream ? stream->chunk : NULL;
    return chunk && chunk->committed && chunk->geometry.sum_blocks &&
                   chunk->lease.chain_count >= TAIL_CHAIN_MIN
               ? chunk->id
               : 0;
}

static bool has_room(const struct open_chunk *chunk, size_t length)
{
    return chunk && geometry_slices(chunk->geometry, length) <= chunk->slices - chunk->next_slice;
}

static void pause_after_failure(struct writer *writer, const struct caller *caller)
{
    /* The first failure is one server's, and the next chain will not have it. */
    struct backoff backoff = {.tries = writer->uploads.failures};
    if (backoff.tries < 2)
        return;
    core_pause(writer->core, caller, &backoff, 0);
}

static void lose(struct writer *writer, struct write_buffer *buffer, int code)
{
    if (!buffer->finished)
        buffers_lose(writer, buffer->file, code);
}

/* Credit was given for these bytes, so their room has been taken by someone without any. */
static void starve(struct writer *writer, struct write_buffer *buffer)
{
    struct uploads *uploads = &writer->uploads;
    if (!uploads->starved_since_ms)
        uploads->starved_since_ms = clock_ms();
    uploads->failures++;
    uploads->full_failures = 0;
    if (!buffers_have_acknowledged(buffer->file) || uploads_are_cut(uploads) ||
        clock_ms() >= uploads->starved_since_ms + ROOM_WAIT_MS)
        lose(writer, buffer, -ENOSPC);
}

/* The other jobs leave the queue alone meanwhile, so that buffers keep their order in the chunks.
 */
static void find_chunk(struct writer *writer, const struct caller *caller,
                       struct write_buffer *buffer)
{
    struct uploads *uploads = &writer->uploads;
    struct open_chunk *chunk = NULL;
    uint32_t policy = policy_of(buffer);
    /* The master may have come back with a smaller chunk_size than the buffer was filled for. */
    size_t least = buffer->length > writer->uploads.chunk_capacity ? buffer->length : 0;
    buffer_ref(buffer);
    uploads->allocating = true;
    pause_after_failure(writer, caller);
    int code = uploads->full_failures >= FULL_TRIES
                   ? -ENOSPC
                   : open_chunk_allocate(writer, caller, policy, least, buffer->length, &chunk);
    uploads->allocating = false;
    if (code == 0) {
        open_chunk_attach(writer, chunk, stream_of(writer, buffer, policy));
        if (least && !has_room(chunk, buffer->length))
            lose(writer, buffer, -EIO);
    } else if (code == -E_NO_SERVERS || code == -E_SESSION_ENDED || code == -E_SESSION_UNKNOWN) {
        uploads->failures++;
    } else if (code == -ENOSPC) {
        starve(writer, buffer);
    } else {
        lose(writer, buffer, code);
    }
    buffer_unref(writer, buffer);
}

/* Where the buffer goes in an append that is so long already. Whole pages start a slice, so that a
 * read of one takes one, and the next page of the file can continue their extent. */
static size_t place_after(const struct open_chunk *chunk, size_t length,
                          const struct write_buffer *buffer)
{
    bool whole = buffer->length % chunk->geometry.payload == 0;
    return whole ? geometry_padded(chunk->geometry, length) : length;
}

static struct append *place(struct writer *writer, GList *link, struct stream *stream)
{
    GQueue *waiting = &writer->uploads.waiting;
    struct open_chunk *chunk = stream->chunk;
    struct append *append = g_new(struct append, 1);
    *append = (struct append){
        .chunk = chunk, .first_slice = chunk->next_slice, .buffers = g_ptr_array_new()};
    struct write_buffer *buffer = link->data;
    size_t at = 0;
    do {
        g_ptr_array_add(append->buffers, buffer);
        g_queue_delete_link(waiting, link);
        buffer->chunk = chunk;
        buffer->chunk_offset = geometry_bytes(chunk->geometry, append->first_slice) + at;
        chunk->buffers++;
        append->length = at + buffer->length;
        link = find_next(&writer->uploads);
        buffer = link ? link->data : NULL;
        at = buffer ? place_after(chunk, append->length, buffer) : 0;
    } while (buffer && !buffer->finished &&
             stream_of(writer, buffer, policy_of(buffer)) == stream &&
             at + buffer->length <= SHARED_BYTES && has_room(chunk, at + buffer->length));
    chunk->next_slice += geometry_slices(chunk->geometry, append->length);
    chunk->used_ms = clock_ms();
    g_queue_push_tail(&chunk->appends, append);
    append->note = tails_note(writer, chunk, append->buffers);
    if (chunk->next_slice == chunk->slices)
        open_chunk_retire(writer, chunk);
    return append;
}

/* NULL if there is nothing for this job to do. */
static struct append *next_append(struct writer *writer, const struct caller *caller)
{
    struct uploads *uploads = &writer->uploads;
    for (GList *link; !uploads->allocating && (link = find_next(uploads));) {
        struct write_buffer *buffer = link->data;
        struct stream *stream = stream_of(writer, buffer, policy_of(buffer));
        if (core_is_stopping(writer->core))
            lose(writer, buffer, -EIO);
        if (buffer->finished) {
            g_queue_delete_link(&uploads->waiting, link);
            buffer_unref(writer, buffer);
        } else if (has_room(stream->chunk, buffer->length) &&
                   stream->chunk->policy == policy_of(buffer) &&
                   clock_ms() < stream->chunk->granted_until_ms) {
            return place(writer, link, stream);
        } else {
            find_chunk(writer, caller, buffer);
        }
    }
    return NULL;
}

static bool spans_zones(const struct chunk_lease *lease)
{
    return strcmp(lease->chain[0].zone, lease->chain[lease->chain_count - 1].zone) != 0;
}

/* Only the way to the head can be measured. A chain that goes on to another zone is judged by its
 * quickest append. */
static void note_distance(struct writer *writer, const struct chunk_lease *lease, uint64_t took_ms)
{
    struct uploads *uploads = &writer->uploads;
    uint64_t way_us = http_client_round_trip_us(writer->core->http, lease->chain[0].address);
    if (spans_zones(lease))
        way_us = 1000 * MIN(took_ms, uploads->round_trip_ms ? uploads->round_trip_ms : took_ms);
    uploads->round_trip_ms = way_us >= DISTANT_US ? way_us / 1000 : 0;
}

static int send_append(struct writer *writer, const struct caller *caller,
                       const struct append *append, struct error *error)
{
    struct write_buffer **buffers = (struct write_buffer **)append->buffers->pdata;
    struct chunk_append transfer = {
        .chunk = append->chunk->id,
        .first_slice = append->first_slice,
        .payload = buffers[0]->data,
        .length = append->length,
        .head = append->chunk->lease.chain[0].address,
        .grant = append->chunk->lease.grant.text,
        .note = append->note,
        .stall_ms = MIN((uint64_t)FIRST_STALL_MS << MIN(writer->uploads.stalls, 8U),
                        (uint64_t)LONGEST_STALL_MS)};
    writer->core->counters.chunk_appends++;
    core_unlock(writer->core, caller);
    g_autofree uint8_t *joined = append->buffers->len > 1 ? g_malloc0(append->length) : NULL;
    for (size_t i = 0; joined && i < append->buffers->len; i++)
        memcpy(joined + (buffers[i]->chunk_offset - buffers[0]->chunk_offset), buffers[i]->data,
               buffers[i]->length);
    if (joined)
        transfer.payload = joined;
    uint64_t began_ms = clock_ms();
    struct chunk_receipt receipt;
    int code = chunk_transfer_append(writer->core->http, &transfer, &receipt, caller, error);
    core_lock(writer->core);
    forwarding_note(
        &writer->uploads.forwarding,
        &(struct append_outcome){&append->chunk->lease, began_ms, clock_ms(), code, error});
    if (code == 0)
        note_distance(writer, &append->chunk->lease, clock_ms() - began_ms);
    if (code == 0 && receipt.length > append->chunk->receipt.length)
        append->chunk->receipt = receipt;
    if (code == 0 && clock_ms() - began_ms < FIRST_STALL_MS / 2)
        writer->uploads.stalls = 0;
    else if (code < 0 && !append->chunk->broken && clock_ms() - began_ms > transfer.stall_ms / 2)
        writer->uploads.stalls++;
    return code;
}

static void note_failure(struct writer *writer, struct open_chunk *chunk, int code,
                         const struct error *error)
{
    struct uploads *uploads = &writer->uploads;
    writer->core->counters.failed_appends++;
    /* A mount of release 0.1.0 that follows our writes would end a chunk with each of them. */
    if (code == -E_OLD_READER)
        uploads->old_reader_until_ms = clock_ms() + OLD_READER_MS;
    if (!chunk->broken) {
        log_warning("appending to chunk %016" PRIx64 ": %s", chunk->id, error->message);
        uploads->failures++;
        uploads->full_failures = code == -ENOSPC ? uploads->full_failures + 1 : 0;
    }
    chunk->broken = true;
    open_chunk_retire(writer, chunk);
    /* A server that has restarted, sealed the chunk or found the grant too old is none the worse.
     * Nor is one with a full disk, if it has another or the master soon hears of it. */
    if (*error->server && code != -E_SEALED && code != -E_OLD_READER && code != -EEXIST &&
        code != -E_GRANT_EXPIRED && (code != -ENOSPC || uploads->full_failures > FULL_TRIES / 4)) {
        copies_note_failure(writer->chunks, error->server);
        open_chunks_leave_server(writer, error->server);
    }
}

/* Takes the answered appends off the front of the chunk. Their buffers go to `stored`, with their
 * references, or back to the queue. */
static void collect(struct writer *writer, struct open_chunk *chunk, GPtrArray *stored)
{
    g_autoptr(GPtrArray) failed = g_ptr_array_new();
    struct append *append;
    while ((append = g_queue_peek_head(&chunk->appends)) && append->answered) {
        g_queue_pop_head(&chunk->appends);
        writer->uploads.ahead_bytes -= append->length;
        /* A head of release 0.1.0 that has lost its copy starts another, and vouches for none. */
        uint64_t end = geometry_bytes(chunk->geometry, append->first_slice) + append->length;
        chunk->has_gap |= append->failed || chunk->receipt.length < end;
        g_ptr_array_extend_and_steal(chunk->has_gap ? failed : stored, append->buffers);
        g_free(append->note);
        g_free(append);
    }
    for (guint i = 0; i < failed->len; i++) { /* this may free the chunk */
        upload_again(writer, failed->pdata[i]);
        buffer_unref(writer, failed->pdata[i]);
    }
}

static void tell_of_servers(struct writer *writer, const struct append *append, int code,
                            const struct error *error)
{
    const struct chunk_lease *lease = &append->chunk->lease;
    struct server_use use = {.chunk = append->chunk->id, .append = true, .bytes = append->length};
    for (size_t i = 0; code == 0 && i < lease->chain_count; i++) {
        use.address = lease->chain[i].address;
        writer->core->hooks.used_server(writer->core->hooks.context, &use);
    }
    if (code < 0 && *error->server) {
        use.address = error->server;
        use.failure = error->message;
        writer->core->hooks.used_server(writer->core->hooks.context, &use);
    }
}

/* Returns a file whose commit is left to this thread, with a reference. */
static struct write_file *finish_append(struct writer *writer, struct append *append, int code,
                                        const struct error *error)
{
    if (writer->core->hooks.used_server)
        tell_of_servers(writer, append, code, error);
    if (code < 0)
        note_failure(writer, append->chunk, code, error);
    if (code == 0) {
        writer->uploads.failures = writer->uploads.full_failures = 0;
        writer->uploads.starved_since_ms = 0;
    }
    append->answered = true;
    writer->uploads.ahead_bytes += append->length;
    pthread_cond_broadcast(&writer->buffers.room);
    append->failed = code < 0;

    g_autoptr(GPtrArray) stored = g_ptr_array_new();
    collect(writer, append->chunk, stored);
    for (guint i = 0; i < stored->len; i++) {
        struct write_buffer *buffer = stored->pdata[i];
        if (buffer->finished)
            continue;
        buffer_set_state(writer, buffer, BUFFER_STORED);
        tails_note_stored(writer, buffer);
    }
    struct write_file *own = NULL;
    for (guint i = 0; i < stored->len; i++) {
        struct write_buffer *buffer = stored->pdata[i];
        struct write_file *file = commit_claim(buffer->file);
        if (file && (own || find_next(&writer->uploads)))
            jobs_run(writer->core, JOB_COMMIT, commit_job, writer, file);
        else if (file)
            own = file;
        buffer_unref(writer, buffer);
    }
    behind_note_buffers(writer);
    return own;
}

static void upload_job(void *context, const struct caller *caller, void *unused)
{
    struct writer *writer = context;
    (void)unused;
    struct write_file *own = NULL;
    struct append *append;
    writer->uploads.starting = false;
    while (!own && (append = next_append(writer, caller))) {
        struct error error;
        const struct write_buffer *first = append->buffers->pdata[0];
        bool sends_long = upload_is_long(first);
        if (!sends_long && writer->uploads.running_long > 0 && !first->link.prev && !first->behind)
            habit_note(&writer->uploads.meetings);
        writer->uploads.running_long += sends_long;
        start_job(writer);
        int code = send_append(writer, caller, append, &error);
        writer->uploads.running_long -= sends_long;
        own = finish_append(writer, append, code, &error);
    }
    if (--writer->uploads.running == 0 && !writer->uploads.waiting.head) {
        writer->uploads.starved_since_ms = 0;
        forwarding_end_run(&writer->uploads.forwarding);
    }
    start_job(writer);
    if (own)
        commit_job(writer, caller, own); /* saves a hand-off while someone waits in fsync */
}
