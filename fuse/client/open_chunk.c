#include "fuse/client/open_chunk.h"

#include <string.h>

#include "common/wire/slice.h"
#include "fuse/client/state.h"

enum {
    IDLE_MS = 30000
};

int open_chunk_allocate(struct client *client, uint32_t policy, size_t least, size_t first,
                        struct open_chunk **result)
{
    SCOPED_ARENA(arena);
    struct op_allocate allocate = {.capacity = least, .policy = policy, .first = first};
    struct op op = {.allocate = &allocate};
    int code = session_await(client, &client->background);
    if (code < 0)
        return code;
    copies_list_failing(client, &allocate, &arena);
    /* A new master waits for the write-behind queue, which may wait for this. */
    struct change change = {.ops = &op,
                            .ops_count = 1,
                            .session = client->session.id,
                            .behind = client->settings.writebehind};
    code = change_send(client, &client->background, &change, &arena);
    if (code < 0)
        return code;
    const struct result *answer = &change.reply.results[0];
    if (answer->error && !client->uploads.failures)
        log_warning("no chunk to write to: %s", answer->message);
    if (answer->error)
        return answer->error;
    if (!answer->chunk || !answer->chunk->chain_count)
        return -EPROTO;
    if (change.session != client->session.id)
        return -E_SESSION_ENDED;

    struct open_chunk *chunk = g_new0(struct open_chunk, 1);
    schema_copy(chunk_lease_schema(), answer->chunk, &chunk->arena, &chunk->lease);
    chunk->id = chunk->lease.chunk;
    chunk->session = change.session;
    chunk->policy = policy;
    chunk->slices = slices_for(chunk->lease.capacity);
    chunk->used_ms = clock_ms();
    chunk->granted_until_ms = grants_use_until(&chunk->lease.grant);
    chunk->link.data = chunk;
    g_queue_push_tail_link(&client->uploads.chunks, &chunk->link);
    if (!least)
        client->session.chunk_capacity = chunk->lease.capacity;
    copies_learn_chain(client, &chunk->lease);
    jobs_tick_at(client, chunk->used_ms + IDLE_MS);
    *result = chunk;
    return 0;
}

/* Best effort: the master seals idle chunks itself, and those of a session that has ended. */
static void seal_chunks(struct client *client, void *unused)
{
    (void)unused;
    struct uploads *uploads = &client->uploads;
    while (uploads->to_seal && !atomic_load(&client->stopping)) {
        SCOPED_ARENA(arena);
        g_autoptr(GArray) ids = g_steal_pointer(&uploads->to_seal);
        struct op op = {.seal = &(struct op_seal){(uint64_t *)ids->data, ids->len}};
        struct change change = {.ops = &op, .ops_count = 1, .session = client->session.id};
        change_send(client, &client->background, &change, &arena);
    }
    uploads->sealing = false;
}

static void forget(struct client *client, struct open_chunk *chunk)
{
    g_queue_unlink(&client->uploads.chunks, &chunk->link);
    arena_free(&chunk->arena);
    g_free(chunk);
}

static void seal_if_done(struct client *client, struct open_chunk *chunk)
{
    struct uploads *uploads = &client->uploads;
    if (chunk->stream || chunk->parcels)
        return;
    if (chunk->session == client->session.id && !atomic_load(&client->stopping)) {
        if (!uploads->to_seal)
            uploads->to_seal = g_array_new(FALSE, FALSE, sizeof(uint64_t));
        g_array_append_val(uploads->to_seal, chunk->id);
        if (!uploads->sealing)
            jobs_run(client, JOB_CHORE, seal_chunks, NULL);
        uploads->sealing = true;
    }
    forget(client, chunk);
}

void open_chunk_retire(struct client *client, struct open_chunk *chunk)
{
    if (chunk->stream)
        chunk->stream->chunk = NULL;
    chunk->stream = NULL;
    seal_if_done(client, chunk);
}

void open_chunk_attach(struct client *client, struct open_chunk *chunk, struct stream *stream)
{
    upload_end_stream(client, stream);
    stream->chunk = chunk;
    chunk->stream = stream;
}

void upload_end_stream(struct client *client, struct stream *stream)
{
    if (stream->chunk)
        open_chunk_retire(client, stream->chunk);
}

void upload_unplace(struct client *client, struct parcel *parcel)
{
    struct open_chunk *chunk = g_steal_pointer(&parcel->chunk);
    if (!chunk)
        return;
    chunk->parcels--;
    seal_if_done(client, chunk);
}

static bool is_committed_by(const struct change_request *request, uint64_t chunk)
{
    for (const struct op *op = request->ops; op < request->ops + request->ops_count; op++)
        for (size_t i = 0; op->commit && i < op->commit->extents_count; i++)
            if (op->commit->extents[i].chunk == chunk)
                return true;
    return false;
}

/* A chunk is not forgotten while it has parcels that are not committed. */
void upload_add_receipts(struct client *client, struct change_request *request, struct arena *arena)
{
    for (GList *link = client->uploads.chunks.head; link; link = link->next) {
        const struct open_chunk *chunk = link->data;
        if (chunk->parcels && is_committed_by(request, chunk->id))
            *ARENA_PUSH(arena, request->receipts) = arena_text(arena, chunk->receipt.text);
    }
}

static bool has_member(const struct open_chunk *chunk, const char *address)
{
    for (size_t i = 0; i < chunk->lease.chain_count; i++)
        if (strcmp(chunk->lease.chain[i].address, address) == 0)
            return true;
    return false;
}

void open_chunks_leave_server(struct client *client, const char *address)
{
    for (GList *link = client->uploads.chunks.head, *next; link; link = next) {
        next = link->next;
        if (has_member(link->data, address))
            open_chunk_retire(client, link->data);
    }
}

void uploads_break_all(struct client *client)
{
    for (GList *link = client->uploads.chunks.head, *next; link; link = next) {
        next = link->next;
        ((struct open_chunk *)link->data)->broken = true;
        open_chunk_retire(client, link->data);
    }
}

void uploads_tick(struct client *client)
{
    uint64_t now = clock_ms();
    for (GList *link = client->uploads.chunks.head, *next; link; link = next) {
        struct open_chunk *chunk = link->data;
        next = link->next;
        if (now >= chunk->used_ms + IDLE_MS)
            open_chunk_retire(client, chunk);
        else
            jobs_tick_at(client, chunk->used_ms + IDLE_MS);
    }
}

void uploads_free(struct client *client)
{
    struct uploads *uploads = &client->uploads;
    while (uploads->chunks.head)
        forget(client, uploads->chunks.head->data);
    if (uploads->shared)
        g_hash_table_destroy(uploads->shared);
    if (uploads->to_seal)
        g_array_free(uploads->to_seal, TRUE);
}
