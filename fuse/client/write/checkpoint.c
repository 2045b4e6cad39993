#include "fuse/client/write/checkpoint.h"

#include <inttypes.h>
#include <string.h>

#include "fuse/client/chunks/copies.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/open_chunk.h"

/* What a checkpoint says of one file. */
struct part {
    struct op_commit commit;
    struct tail_terms terms;
    bool held;
    struct write_buffer **buffers; /* that it commits; each has a reference */
    size_t buffers_count;
};

struct checkpoint {
    struct part entries[TAILS_MAX];
    size_t count;
    struct op_create *create; /* among the operations, if that asks for a tail */
    struct tail_terms create_terms;
};

int checkpoint_await(struct writer *writer, const struct caller *caller)
{
    struct tails *tails = &writer->tails;
    uint64_t seen = tails->checkpoints, checked_ms = 0;
    int code = 0;
    while (code == 0 && tails->busy && tails->checkpoints == seen)
        code = core_wait(writer->core, caller, &tails->idle, &checked_ms);
    return code;
}

int file_await_tail(struct writer *writer, const struct caller *caller,
                    const struct write_file *file)
{
    return tails_find(writer, file->node->ino) ? checkpoint_await(writer, caller) : 0;
}

/* Making one */

static bool has_writer(const struct write_file *file)
{
    for (const GList *link = file ? file->handles.head : NULL; link; link = link->next)
        if (((const struct write_handle *)link->data)->mode.writable)
            return true;
    return false;
}

/* That of the file's next short buffer, if the tail is still of use; else 0. */
static uint64_t next_chunk(struct writer *writer, const struct tail *tail)
{
    struct write_file *file = g_hash_table_lookup(writer->files, &tail->ino);
    return tail->unwanted || !has_writer(file) || file->node->attr.nlink == 0 ||
                   pending_has(writer->meta, file->node)
               ? 0
               : upload_chunk_for_tail(writer, file, file->node->attr.policy);
}

static bool is_due(struct writer *writer, const struct tail *tail)
{
    return tail->noted_ms || tail->unwanted || !tail->chunk ||
           next_chunk(writer, tail) != tail->chunk;
}

static bool any_is_due(struct writer *writer, bool with_operations)
{
    const struct tails *tails = &writer->tails;
    for (const struct tail *tail = tails->all; tail < tails->all + tails->count; tail++)
        if (with_operations ? is_due(writer, tail) : tail->noted_ms || tail->unwanted)
            return true;
    return false;
}

static void add_entry(struct writer *writer, struct checkpoint *checkpoint, struct tail *tail,
                      struct arena *arena)
{
    struct part *entry = &checkpoint->entries[checkpoint->count++];
    *entry = (struct part){.commit = {.ino = tail->ino, .tail = &entry->terms},
                           .terms = {writer->tails.round, next_chunk(writer, tail)},
                           .held = tail->chunk != 0};
    const struct write_file *file = g_hash_table_lookup(writer->files, &tail->ino);
    tail->data_version = file ? file->node->attr.data_version : 0;
    for (GList *link = file ? file->buffers.head : NULL; link; link = link->next) {
        struct write_buffer *buffer = link->data;
        buffer->noted = buffer_is_durable(buffer);
        if (!buffer->noted || buffer->replayed)
            continue;
        buffer_describe(buffer, &entry->commit, arena);
        *ARENA_PUSH(arena, entry->buffers) = buffer_ref(buffer);
    }
}

/* Those that are held go first, since a refusal of a new one fails all that follows it. */
static void add_entries(struct writer *writer, struct checkpoint *checkpoint, struct arena *arena)
{
    struct tails *tails = &writer->tails;
    for (size_t i = tails->count; i-- > 0;)
        if (!tails->all[i].chunk && !next_chunk(writer, &tails->all[i]))
            tails_remove(writer, &tails->all[i], false);
    for (int held = 1; held >= 0; held--)
        for (struct tail *tail = tails->all; tail < tails->all + tails->count; tail++)
            if ((tail->chunk != 0) == held && is_due(writer, tail))
                add_entry(writer, checkpoint, tail, arena);
}

static void ask_with_create(struct writer *writer, struct checkpoint *checkpoint,
                            struct op_create *create)
{
    const struct node *parent = node_find(writer->meta, create->parent);
    uint64_t chunk = upload_chunk_for_tail(writer, NULL, parent->attr.policy);
    struct tail *tail = chunk != 0 ? tails_add(writer, create->ino) : NULL;
    if (!tail)
        return;
    tail->of_create = true;
    checkpoint->create = create;
    checkpoint->create_terms = (struct tail_terms){writer->tails.round, chunk};
    create->tail = &checkpoint->create_terms;
}

static struct change lengthen(struct writer *writer, struct checkpoint *checkpoint,
                              const struct change *change, struct arena *arena)
{
    struct change longer = {.ops_count = checkpoint->count + change->ops_count,
                            .session = change->session,
                            .prompt = true,
                            .leading = checkpoint->count};
    longer.ops = ARENA_NEW(arena, struct op, longer.ops_count);
    for (size_t i = 0; i < checkpoint->count; i++) {
        struct part *entry = &checkpoint->entries[i];
        longer.ops[i].commit = &entry->commit;
        if (entry->buffers_count > 0)
            longer.ops[i].time = commit_time(entry->buffers[0]->file, &entry->commit);
    }
    for (size_t i = 0; i < change->ops_count; i++)
        longer.ops[checkpoint->count + i] = change->ops[i];
    upload_add_receipts(writer, &longer, arena);
    return longer;
}

/* Its outcome */

static void take_grant(struct writer *writer, uint64_t ino, const struct tail_terms *terms,
                       const struct result *result)
{
    struct tail *tail = tails_find(writer, ino);
    if (result->error < 0 || !result->other) {
        tails_remove(writer, tail, terms->chunk != 0);
        return;
    }
    tail->chunk = terms->chunk;
    tail->noted_ms = 0;
}

static void take_commit(struct writer *writer, const struct change *change,
                        const struct ticket *ticket, size_t index, struct part *entry)
{
    if (entry->buffers_count > 0) {
        view_take_result(writer->meta, change, ticket, index);
        copies_learn_extents(writer->chunks, &entry->commit);
    }
    for (size_t i = 0; i < entry->buffers_count; i++)
        buffer_finish(writer, entry->buffers[i], true);
    take_grant(writer, entry->commit.ino, &entry->terms, &change->reply.results[index]);
}

/* False if a tail is left in doubt. */
static bool take_results(struct writer *writer, struct checkpoint *checkpoint,
                         const struct change *change, const struct ticket *ticket)
{
    bool certain = true;
    for (size_t i = 0; i < checkpoint->count; i++) {
        struct part *entry = &checkpoint->entries[i];
        const struct result *result = &change->reply.results[i];
        if (result->error == 0 || !entry->held) {
            take_commit(writer, change, ticket, i, entry);
        } else if (certain) {
            log_warning("the master is left to replay synced writes to inode %" PRIu64 ": %s",
                        entry->commit.ino, result->message);
            certain = false;
        }
    }
    if (checkpoint->create)
        take_grant(writer, checkpoint->create->ino, &checkpoint->create_terms,
                   &change->reply.results[checkpoint->count]);
    return certain;
}

static void end_checkpoint(struct writer *writer)
{
    writer->tails.busy = false;
    writer->tails.checkpoints++;
    pthread_cond_broadcast(&writer->tails.idle);
    jobs_tick_at(writer->core, clock_ms());
}

static void claim_commit(struct writer *writer, uint64_t ino)
{
    struct write_file *file = g_hash_table_lookup(writer->files, &ino);
    if (file && commit_claim(file))
        jobs_run(writer->core, JOB_COMMIT, commit_job, writer, file);
}

/* The chunks are given up too, so that no later note takes the place of the last. */
static void abandon(void *context, const struct caller *caller, void *argument)
{
    struct writer *writer = context;
    struct tails *tails = &writer->tails;
    g_autofree uint64_t *session = argument;
    struct backoff backoff = {0};
    while (*session == session_id(writer->session) && !core_is_stopping(writer->core)) {
        SCOPED_ARENA(arena);
        struct change change = {.ops = &(struct op){.abandon_tails = &(struct nothing){0}},
                                .ops_count = 1,
                                .session = *session};
        if (change_send(writer->session, caller, &change, &arena) == 0 &&
            change.reply.results[0].error == 0)
            break;
        core_pause(writer->core, caller, &backoff, 0);
    }
    if (*session == session_id(writer->session))
        uploads_break_all(writer);
    while (*session == session_id(writer->session) && tails->count > 0) {
        uint64_t ino = tails->all[0].ino;
        struct write_file *file = g_hash_table_lookup(writer->files, &ino);
        if (file)
            tails_leave_to_master(writer, file);
        tails_remove(writer, &tails->all[0], true);
        claim_commit(writer, ino);
    }
    end_checkpoint(writer);
}

static int send_with(struct writer *writer, const struct caller *caller,
                     struct checkpoint *checkpoint, struct change *change,
                     const struct ticket *ticket, struct arena *arena)
{
    struct change longer = lengthen(writer, checkpoint, change, arena);
    writer->tails.busy = true;
    int code = change_send(writer->session, caller, &longer, arena);
    if (code == 0)
        operation_note_results(writer, &longer);
    /* The end of a session has dealt with its tails. */
    bool lives = change->session == session_id(writer->session);
    bool certain = !lives || (code == 0 && take_results(writer, checkpoint, &longer, ticket));
    if (certain)
        end_checkpoint(writer);
    else
        jobs_run(writer->core, JOB_RETURN, abandon, writer,
                 g_memdup2(&change->session, sizeof change->session));

    for (size_t i = 0; i < checkpoint->count; i++) {
        struct part *entry = &checkpoint->entries[i];
        claim_commit(writer, entry->commit.ino);
        for (size_t j = 0; j < entry->buffers_count; j++)
            buffer_unref(writer, entry->buffers[j]);
    }
    if (checkpoint->create)
        checkpoint->create->tail = NULL;
    for (size_t i = 0; i < change->ops_count; i++)
        change->ops[i].seq = longer.ops[checkpoint->count + i].seq;
    change->reply = longer.reply;
    if (code == 0) {
        change->reply.results += checkpoint->count;
        change->reply.results_count -= checkpoint->count;
    }
    return code;
}

int checkpoint_send(struct writer *writer, const struct caller *caller, struct change *change,
                    const struct ticket *ticket, struct arena *arena)
{
    struct op_create *create = change->ops_count > 0 ? change->ops[0].create : NULL;
    bool asks = create && tails_suit_create(writer, create);
    if (!writer->tails.busy && !change->behind &&
        (asks || any_is_due(writer, change->ops_count > 0))) {
        struct checkpoint *checkpoint = ARENA_NEW(arena, struct checkpoint, 1);
        writer->tails.round++;
        add_entries(writer, checkpoint, arena);
        if (asks)
            ask_with_create(writer, checkpoint, create);
        if (checkpoint->count > 0 || checkpoint->create)
            return send_with(writer, caller, checkpoint, change, ticket, arena);
        pthread_cond_broadcast(&writer->tails.idle);
    }
    if (change->ops_count == 0)
        return 0;
    upload_add_receipts(writer, change, arena);
    int code = change_send(writer->session, caller, change, arena);
    if (code == 0)
        operation_note_results(writer, change);
    return code;
}

/* One that has no operation to go along with */

bool checkpoint_is_owed(struct writer *writer)
{
    return writer->tails.busy || any_is_due(writer, false);
}

int checkpoint_advance(struct writer *writer, const struct caller *caller)
{
    if (writer->tails.busy)
        return checkpoint_await(writer, caller);
    SCOPED_ARENA(arena);
    struct change change = {.session = session_id(writer->session)};
    const struct ticket ticket = recall_ticket(writer->meta);
    checkpoint_send(writer, caller, &change, &ticket, &arena); /* a failure leads to a replay */
    return 0;
}

static void send_alone(void *context, const struct caller *caller, void *unused)
{
    struct writer *writer = context;
    struct tails *tails = &writer->tails;
    (void)unused;
    while (tails->hurried && !core_is_stopping(writer->core)) {
        tails->hurried = tails->busy;
        checkpoint_advance(writer, caller);
    }
    tails->sending = false;
}

void checkpoint_hurry(struct writer *writer)
{
    struct tails *tails = &writer->tails;
    if (!any_is_due(writer, false) || core_is_stopping(writer->core))
        return;
    tails->hurried = true;
    if (!tails->sending)
        jobs_run(writer->core, JOB_RETURN, send_alone, writer, NULL);
    tails->sending = true;
}

int checkpoint_return_all(struct writer *writer, const struct caller *caller)
{
    struct tails *tails = &writer->tails;
    uint64_t checked_ms = 0;
    for (size_t i = 0; i < tails->count; i++)
        tails->all[i].unwanted = true;
    int code = 0;
    for (size_t i = 0; code == 0 && i < tails->count;) {
        if (!tails->all[i++].unwanted)
            continue;
        checkpoint_hurry(writer);
        code = core_wait(writer->core, caller, &tails->idle, &checked_ms);
        i = 0;
    }
    return code;
}
