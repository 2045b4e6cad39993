#include "fuse/client/write/open_chunk.h"

#include <string.h>

#include "fuse/client/chunks/copies.h"
#include "fuse/client/chunks/grant.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/internal.h"

enum {
    IDLE_MS = 30000
};

static uint32_t wanted_format(const struct writer *writer)
{
    bool old =
        writer->core->settings.only_format_1 || clock_ms() < writer->uploads.old_reader_until_ms;
    return old ? 1 : CHUNK_FORMAT_NEWEST;
}

void uploads_open_session(struct writer *writer, uint64_t capacity)
{
    struct uploads *uploads = &writer->uploads;
    uploads->geometry = geometry_of_format(wanted_format(writer));
    uploads->chunk_capacity =
        geometry_bytes(uploads->geometry, geometry_slices(geometry_of_format(1), capacity));
}

int open_chunk_allocate(struct writer *writer, const struct caller *caller, uint32_t policy,
                        size_t least, size_t first, struct open_chunk **result)
{
    SCOPED_ARENA(arena);
    struct op_allocate allocate = {.capacity = least,
                                   .policy = policy,
                                   .first = first,
                                   .chain_cut = uploads_are_cut(&writer->uploads),
                                   .format = wanted_format(writer),
                                   .zone = copies_own_zone(writer->chunks, &arena)};
    struct op op = {.allocate = &allocate};
    int code = session_await(writer->session, caller);
    if (code < 0)
        return code;
    copies_list_failing(writer->chunks, &allocate, &arena);
    /* It is marked as part of the write-behind queue. Otherwise:
     *   1. A new master holds other operations until our queue is empty.
     *   2. The queue waits for a buffer to be stored, and that waits for this chunk. */
    struct change change = {.ops = &op,
                            .ops_count = 1,
                            .session = session_id(writer->session),
                            .behind = writer->core->settings.writebehind};
    code = change_send(writer->session, caller, &change, &arena);
    if (code < 0)
        return code;
    const struct result *answer = &change.reply.results[0];
    if (answer->error && (!writer->uploads.failures || allocate.chain_cut))
        log_warning("no chunk to write to: %s", answer->message);
    if (answer->error)
        return answer->error;
    if (!answer->chunk || !answer->chunk->chain_count)
        return -EPROTO;
    if (change.session != session_id(writer->session))
        return -E_SESSION_ENDED;

    struct open_chunk *chunk = g_new0(struct open_chunk, 1);
    schema_copy(chunk_lease_schema(), answer->chunk, &chunk->arena, &chunk->lease);
    chunk->id = chunk->lease.chunk;
    chunk->session = change.session;
    chunk->policy = policy;
    chunk->geometry = geometry_of(chunk->id);
    chunk->slices = geometry_slices(chunk->geometry, chunk->lease.capacity);
    chunk->used_ms = clock_ms();
    chunk->granted_until_ms = grant_use_until(&chunk->lease.grant);
    chunk->link.data = chunk;
    g_queue_push_tail_link(&writer->uploads.chunks, &chunk->link);
    writer->uploads.geometry = chunk->geometry;
    if (!least)
        writer->uploads.chunk_capacity = chunk->lease.capacity;
    copies_learn_chain(writer->chunks, &chunk->lease);
    jobs_tick_at(writer->core, chunk->used_ms + IDLE_MS);
    *result = chunk;
    return 0;
}

/* The master itself seals the chunks of a session that has ended, and idle ones that have bytes. */
static void seal_chunks(void *context, const struct caller *caller, void *unused)
{
    struct writer *writer = context;
    (void)unused;
    struct uploads *uploads = &writer->uploads;
    struct backoff backoff = {0};
    while (uploads->to_seal && !core_is_stopping(writer->core)) {
        SCOPED_ARENA(arena);
        g_autoptr(GArray) ids = g_steal_pointer(&uploads->to_seal);
        struct op op = {.seal = &(struct op_seal){(uint64_t *)ids->data, ids->len}};
        struct change change = {.ops = &op, .ops_count = 1, .session = session_id(writer->session)};
        int code = change_send(writer->session, caller, &change, &arena);
        if (code != -EIO && code != -ENOSPC) /* of the master's disk */
            continue;
        if (uploads->to_seal)
            g_array_append_vals(uploads->to_seal, ids->data, ids->len);
        else
            uploads->to_seal = g_steal_pointer(&ids);
        core_pause(writer->core, caller, &backoff, 0);
    }
    uploads->sealing = false;
}

static void forget(struct writer *writer, struct open_chunk *chunk)
{
    g_queue_unlink(&writer->uploads.chunks, &chunk->link);
    arena_free(&chunk->arena);
    g_free(chunk);
}

static void seal_if_done(struct writer *writer, struct open_chunk *chunk)
{
    struct uploads *uploads = &writer->uploads;
    if (chunk->stream || chunk->buffers)
        return;
    if (chunk->session == session_id(writer->session) && !core_is_stopping(writer->core)) {
        if (!uploads->to_seal)
            uploads->to_seal = g_array_new(FALSE, FALSE, sizeof(uint64_t));
        g_array_append_val(uploads->to_seal, chunk->id);
        if (!uploads->sealing)
            jobs_run(writer->core, JOB_CHORE, seal_chunks, writer, NULL);
        uploads->sealing = true;
    }
    forget(writer, chunk);
}

void open_chunk_retire(struct writer *writer, struct open_chunk *chunk)
{
    if (chunk->stream)
        chunk->stream->chunk = NULL;
    chunk->stream = NULL;
    seal_if_done(writer, chunk);
}

void open_chunk_attach(struct writer *writer, struct open_chunk *chunk, struct stream *stream)
{
    upload_end_stream(writer, stream);
    stream->chunk = chunk;
    chunk->stream = stream;
}

void upload_end_stream(struct writer *writer, struct stream *stream)
{
    if (stream->chunk)
        open_chunk_retire(writer, stream->chunk);
}

void upload_unplace(struct writer *writer, struct write_buffer *buffer)
{
    struct open_chunk *chunk = g_steal_pointer(&buffer->chunk);
    if (!chunk)
        return;
    chunk->buffers--;
    seal_if_done(writer, chunk);
}

static bool is_committed_by(const struct change *change, uint64_t chunk)
{
    for (const struct op *op = change->ops; op < change->ops + change->ops_count; op++)
        for (size_t i = 0; op->commit && i < op->commit->extents_count; i++)
            if (op->commit->extents[i].chunk == chunk)
                return true;
    return false;
}

/* A chunk is not forgotten while it has buffers that are not committed. */
void upload_add_receipts(struct writer *writer, struct change *change, struct arena *arena)
{
    for (GList *link = writer->uploads.chunks.head; link; link = link->next) {
        const struct open_chunk *chunk = link->data;
        if (chunk->buffers && is_committed_by(change, chunk->id))
            *ARENA_PUSH(arena, change->receipts) = arena_text(arena, chunk->receipt.text);
    }
}

static bool has_member(const struct open_chunk *chunk, const char *address)
{
    for (size_t i = 0; i < chunk->lease.chain_count; i++)
        if (strcmp(chunk->lease.chain[i].address, address) == 0)
            return true;
    return false;
}

void open_chunks_leave_server(struct writer *writer, const char *address)
{
    for (GList *link = writer->uploads.chunks.head, *next; link; link = next) {
        next = link->next;
        if (has_member(link->data, address))
            open_chunk_retire(writer, link->data);
    }
}

void uploads_break_all(struct writer *writer)
{
    for (GList *link = writer->uploads.chunks.head, *next; link; link = next) {
        next = link->next;
        ((struct open_chunk *)link->data)->broken = true;
        open_chunk_retire(writer, link->data);
    }
}

void uploads_tick(struct writer *writer)
{
    uint64_t now = clock_ms();
    for (GList *link = writer->uploads.chunks.head, *next; link; link = next) {
        struct open_chunk *chunk = link->data;
        next = link->next;
        if (now >= chunk->used_ms + IDLE_MS)
            open_chunk_retire(writer, chunk);
        else
            jobs_tick_at(writer->core, chunk->used_ms + IDLE_MS);
    }
}

void uploads_free(struct writer *writer)
{
    struct uploads *uploads = &writer->uploads;
    while (uploads->chunks.head)
        forget(writer, uploads->chunks.head->data);
    if (uploads->shared)
        g_hash_table_destroy(uploads->shared);
    forwarding_free(&uploads->forwarding);
    if (uploads->to_seal)
        g_array_free(uploads->to_seal, TRUE);
}
