#include <inttypes.h>
#include <string.h>

#include "common/rpc/chunk_transfer.h"
#include "common/wire/slice.h"
#include "fuse/client/open_chunk.h"
#include "fuse/client/state.h"

enum {
    MOST_RUNNING = 4,
    SHARED_BYTES = 1 << 20, /* small parcels that wait together go in one append of up to this */
    FIRST_STALL_MS = 5000, /* doubles while appends keep failing, in case the disks are just slow */
    LONGEST_STALL_MS = 40000,
    /* Accepted bytes wait so long for room that something else has taken. Not for ever: a deletion
     * that would make room may be queued behind them. */
    ROOM_WAIT_MS = 30000,
    FULL_TRIES = 12, /* chunkservers say that they are full, though the master does not */
};

struct append {
    struct open_chunk *chunk;
    uint32_t first_slice;
    size_t length;
    GPtrArray *parcels; /* each holds a reference */
    bool answered, failed;
};

static void upload_job(struct client *client, void *unused);

static void start_job(struct client *client)
{
    struct uploads *uploads = &client->uploads;
    if (!uploads->waiting.head || uploads->allocating || uploads->starting ||
        uploads->running >= MOST_RUNNING)
        return;
    uploads->running++;
    uploads->starting = true;
    jobs_run(client, JOB_UPLOAD, upload_job, NULL);
}

void upload_submit(struct client *client, struct parcel *parcel)
{
    GQueue *waiting = &client->uploads.waiting;
    GList *before = waiting->tail;
    while (before && ((struct parcel *)before->data)->serial > parcel->serial)
        before = before->prev;
    parcel_set_state(client, parcel, PARCEL_UPLOADING);
    g_queue_insert_after(waiting, before, parcel_ref(parcel));
    start_job(client);
}

void upload_again(struct client *client, struct parcel *parcel)
{
    parcel->chunk->broken = true;
    open_chunk_retire(client, parcel->chunk);
    upload_unplace(client, parcel);
    if (!parcel->finished)
        upload_submit(client, parcel);
}

bool upload_is_starved(const struct client *client)
{
    return client->uploads.starved_since_ms != 0;
}

/* As far as we know. The master sorts out bytes that land in a chunk of another policy. */
static uint32_t policy_of(const struct parcel *parcel)
{
    return parcel->file->node->attr.policy;
}

static struct stream *stream_of(struct client *client, const struct parcel *parcel, uint32_t policy)
{
    struct uploads *uploads = &client->uploads;
    if (parcel->file->large)
        return &parcel->file->stream;
    if (!uploads->shared)
        uploads->shared = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    struct stream *stream = g_hash_table_lookup(uploads->shared, GUINT_TO_POINTER(policy));
    if (!stream) {
        stream = g_new0(struct stream, 1);
        g_hash_table_insert(uploads->shared, GUINT_TO_POINTER(policy), stream);
    }
    return stream;
}

static bool has_room(const struct open_chunk *chunk, size_t length)
{
    return chunk && slices_for(length) <= chunk->slices - chunk->next_slice;
}

static void pause_after_failure(struct client *client)
{
    /* The first failure is one server's, and the next chain will not have it. */
    struct backoff backoff = {.tries = client->uploads.failures};
    if (backoff.tries < 2)
        return;
    client_pause(client, &backoff, 0, &client->background);
}

static void lose(struct client *client, struct parcel *parcel, int code)
{
    if (!parcel->finished)
        parcels_lose(client, parcel->file, code);
}

/* Credit was given for these bytes, so their room has been taken by someone without any. */
static void starve(struct client *client, struct parcel *parcel)
{
    struct uploads *uploads = &client->uploads;
    if (!uploads->starved_since_ms)
        uploads->starved_since_ms = clock_ms();
    uploads->failures++;
    uploads->full_failures = 0;
    if (!parcels_have_acknowledged(parcel->file) ||
        clock_ms() >= uploads->starved_since_ms + ROOM_WAIT_MS)
        lose(client, parcel, -ENOSPC);
}

/* The other jobs leave the queue alone meanwhile, so that parcels keep their order in the chunks.
 */
static void find_chunk(struct client *client, struct parcel *parcel)
{
    struct uploads *uploads = &client->uploads;
    struct open_chunk *chunk = NULL;
    uint32_t policy = policy_of(parcel);
    /* The master may have come back with a smaller chunk_size than the parcel was filled for. */
    size_t least = parcel->length > client->session.chunk_capacity ? parcel->length : 0;
    parcel_ref(parcel);
    uploads->allocating = true;
    pause_after_failure(client);
    int code = uploads->full_failures >= FULL_TRIES
                   ? -ENOSPC
                   : open_chunk_allocate(client, policy, least, parcel->length, &chunk);
    uploads->allocating = false;
    if (code == 0) {
        open_chunk_attach(client, chunk, stream_of(client, parcel, policy));
        if (least && !has_room(chunk, parcel->length))
            lose(client, parcel, -EIO);
    } else if (code == -E_NO_SERVERS || code == -E_SESSION_ENDED || code == -E_SESSION_UNKNOWN) {
        uploads->failures++;
    } else if (code == -ENOSPC) {
        starve(client, parcel);
    } else {
        lose(client, parcel, code);
    }
    parcel_unref(client, parcel);
}

static struct append *place(struct client *client, struct stream *stream)
{
    GQueue *waiting = &client->uploads.waiting;
    struct open_chunk *chunk = stream->chunk;
    struct append *append = g_new(struct append, 1);
    *append = (struct append){
        .chunk = chunk, .first_slice = chunk->next_slice, .parcels = g_ptr_array_new()};
    struct parcel *parcel = waiting->head->data;
    do {
        g_ptr_array_add(append->parcels, g_queue_pop_head(waiting));
        parcel->chunk = chunk;
        parcel->chunk_offset = (uint64_t)append->first_slice * SLICE_PAYLOAD + append->length;
        chunk->parcels++;
        append->length += parcel->length;
        parcel = g_queue_peek_head(waiting);
    } while (parcel && !parcel->finished &&
             stream_of(client, parcel, policy_of(parcel)) == stream &&
             append->length + parcel->length <= SHARED_BYTES &&
             has_room(chunk, append->length + parcel->length));
    chunk->next_slice += slices_for(append->length);
    chunk->used_ms = clock_ms();
    g_queue_push_tail(&chunk->appends, append);
    if (chunk->next_slice == chunk->slices)
        open_chunk_retire(client, chunk);
    return append;
}

/* May unlock. NULL if there is nothing for this job to do. */
static struct append *next_append(struct client *client)
{
    struct uploads *uploads = &client->uploads;
    while (uploads->waiting.head && !uploads->allocating) {
        struct parcel *parcel = uploads->waiting.head->data;
        struct stream *stream = stream_of(client, parcel, policy_of(parcel));
        if (atomic_load(&client->stopping))
            lose(client, parcel, -EIO);
        if (parcel->finished)
            parcel_unref(client, g_queue_pop_head(&uploads->waiting));
        else if (has_room(stream->chunk, parcel->length) &&
                 stream->chunk->policy == policy_of(parcel) &&
                 clock_ms() < stream->chunk->granted_until_ms)
            return place(client, stream);
        else
            find_chunk(client, parcel);
    }
    return NULL;
}

static int send_append(struct client *client, const struct append *append, struct error *error)
{
    struct parcel **parcels = (struct parcel **)append->parcels->pdata;
    struct chunk_append transfer = {
        .chunk = append->chunk->id,
        .first_slice = append->first_slice,
        .payload = parcels[0]->data,
        .length = append->length,
        .head = append->chunk->lease.chain[0].address,
        .grant = append->chunk->lease.grant.text,
        .stall_ms = MIN((uint64_t)FIRST_STALL_MS << MIN(client->uploads.stalls, 8U),
                        (uint64_t)LONGEST_STALL_MS)};
    client->counters.chunk_appends++;
    pthread_mutex_unlock(&client->mutex);
    g_autofree uint8_t *joined = append->parcels->len > 1 ? g_malloc(append->length) : NULL;
    for (size_t i = 0, at = 0; joined && i < append->parcels->len; at += parcels[i++]->length)
        memcpy(joined + at, parcels[i]->data, parcels[i]->length);
    if (joined)
        transfer.payload = joined;
    uint64_t began_ms = clock_ms();
    struct chunk_receipt receipt;
    int code = chunk_transfer_append(client->http, &transfer, &receipt, &client->background, error);
    client_enter(client);
    if (code == 0 && receipt.length > append->chunk->receipt.length)
        append->chunk->receipt = receipt;
    if (code == 0 && clock_ms() - began_ms < FIRST_STALL_MS / 2)
        client->uploads.stalls = 0;
    else if (code < 0 && !append->chunk->broken && clock_ms() - began_ms > transfer.stall_ms / 2)
        client->uploads.stalls++;
    return code;
}

static void note_failure(struct client *client, struct open_chunk *chunk, int code,
                         const struct error *error)
{
    struct uploads *uploads = &client->uploads;
    client->counters.failed_appends++;
    if (!chunk->broken) {
        log_warning("appending to chunk %016" PRIx64 ": %s", chunk->id, error->message);
        uploads->failures++;
        uploads->full_failures = code == -ENOSPC ? uploads->full_failures + 1 : 0;
    }
    chunk->broken = true;
    open_chunk_retire(client, chunk);
    /* A server that has restarted, sealed the chunk or found the grant too old is none the worse.
     */
    if (*error->server && code != -E_SEALED && code != -EEXIST && code != -E_GRANT_EXPIRED) {
        copies_note_failure(client, error->server);
        open_chunks_leave_server(client, error->server);
    }
}

/* Takes the answered appends off the front of the chunk. Their parcels go to `stored`, with their
 * references, or back to the queue. */
static void collect(struct client *client, struct open_chunk *chunk, GPtrArray *stored)
{
    g_autoptr(GPtrArray) failed = g_ptr_array_new();
    struct append *append;
    while ((append = g_queue_peek_head(&chunk->appends)) && append->answered) {
        g_queue_pop_head(&chunk->appends);
        /* A head that has lost its copy starts another, and then vouches for none of it. */
        uint64_t end = (uint64_t)append->first_slice * SLICE_PAYLOAD + append->length;
        chunk->has_gap |= append->failed || chunk->receipt.length < end;
        g_ptr_array_extend_and_steal(chunk->has_gap ? failed : stored, append->parcels);
        g_free(append);
    }
    for (guint i = 0; i < failed->len; i++) { /* this may free the chunk */
        upload_again(client, failed->pdata[i]);
        parcel_unref(client, failed->pdata[i]);
    }
}

static void tell_of_servers(struct client *client, const struct append *append, int code,
                            const struct error *error)
{
    const struct chunk_lease *lease = &append->chunk->lease;
    struct server_use use = {.chunk = append->chunk->id, .append = true, .bytes = append->length};
    for (size_t i = 0; code == 0 && i < lease->chain_count; i++) {
        use.address = lease->chain[i].address;
        client->hooks.used_server(client->hooks.context, &use);
    }
    if (code < 0 && *error->server) {
        use.address = error->server;
        use.failure = error->message;
        client->hooks.used_server(client->hooks.context, &use);
    }
}

/* Returns a file whose commit is left to this thread, with a reference. */
static struct file *finish_append(struct client *client, struct append *append, int code,
                                  const struct error *error)
{
    if (client->hooks.used_server)
        tell_of_servers(client, append, code, error);
    if (code < 0)
        note_failure(client, append->chunk, code, error);
    if (code == 0) {
        client->uploads.failures = client->uploads.full_failures = 0;
        client->uploads.starved_since_ms = 0;
    }
    append->answered = true;
    append->failed = code < 0;

    g_autoptr(GPtrArray) stored = g_ptr_array_new();
    collect(client, append->chunk, stored);
    for (guint i = 0; i < stored->len; i++) {
        struct parcel *parcel = stored->pdata[i];
        if (!parcel->finished)
            parcel_set_state(client, parcel, PARCEL_STORED);
    }
    struct file *own = NULL;
    for (guint i = 0; i < stored->len; i++) {
        struct parcel *parcel = stored->pdata[i];
        struct file *file = commit_claim(parcel->file);
        if (file && (own || client->uploads.waiting.head))
            jobs_run(client, JOB_COMMIT, commit_job, file);
        else if (file)
            own = file;
        parcel_unref(client, parcel);
    }
    behind_note_parcels(client);
    return own;
}

static void upload_job(struct client *client, void *unused)
{
    (void)unused;
    struct file *own = NULL;
    struct append *append;
    client->uploads.starting = false;
    while (!own && (append = next_append(client))) {
        struct error error;
        start_job(client);
        int code = send_append(client, append, &error);
        own = finish_append(client, append, code, &error);
    }
    if (--client->uploads.running == 0 && !client->uploads.waiting.head)
        client->uploads.starved_since_ms = 0;
    start_job(client);
    if (own)
        commit_job(client, own); /* saves a hand-off while someone waits in fsync */
}
