#include "fuse/client/write/behind.h"

#include "common/wire/acl.h"
#include "fuse/client/chunks/copies.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/xattr_cache.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/footprint.h"
#include "fuse/client/write/internal.h"

enum {
    LINGER_MS = 100, /* a change waits this long for others */
    BATCH_ITEMS = 1024,
    BATCH_EXTENTS = 32768,
    MOST_ITEMS = 4 * BATCH_ITEMS,
    MOST_EXTENTS = 65536, /* of a file; each commit goes through them all */
};

struct item {
    GList link;
    uint64_t position, session, queued_ms;
    struct node *nodes[BEHIND_NODES]; /* pinned */
    struct write_buffer *buffer;      /* to commit; or else */
    struct unstored_record *record;   /* of `op` */
    GString *op;                      /* packed */
    struct timespec time;             /* of the commit */
};

void behind_init(struct writer *writer)
{
    pthread_cond_init(&writer->behind.stored, NULL);
}

void behind_free(struct writer *writer)
{
    pthread_cond_destroy(&writer->behind.stored);
}

static void send_job(void *context, const struct caller *caller, void *unused);

static bool is_due(const struct writer *writer)
{
    const struct behind *behind = &writer->behind;
    const struct item *first = behind->items.head ? behind->items.head->data : NULL;
    return first &&
           (behind->wanted > pending_done(writer->meta) || behind->items.length >= BATCH_ITEMS ||
            clock_ms() >= first->queued_ms + LINGER_MS);
}

void behind_tick(struct writer *writer)
{
    struct behind *behind = &writer->behind;
    if (behind->sending || !behind->items.head)
        return;
    behind->sending = is_due(writer);
    if (behind->sending)
        jobs_run(writer->core, JOB_CHORE, send_job, writer, NULL);
    else
        jobs_tick_at(writer->core,
                     ((struct item *)behind->items.head->data)->queued_ms + LINGER_MS);
}

void writer_want_position(struct writer *writer, uint64_t position)
{
    writer->behind.wanted = MAX(writer->behind.wanted, position);
    behind_tick(writer);
}

void behind_hurry(struct writer *writer)
{
    writer_want_position(writer, pending_last(writer->meta));
}

static struct item *add_item(struct writer *writer, struct node *const nodes[BEHIND_NODES])
{
    struct behind *behind = &writer->behind;
    struct item *item = g_new(struct item, 1);
    *item = (struct item){.link.data = item,
                          .position = pending_add(writer->meta),
                          .session = session_id(writer->session),
                          .queued_ms = clock_ms()};
    for (size_t i = 0; i < BEHIND_NODES; i++) {
        struct node *node = nodes[i];
        if (!node || node->queued_until == item->position)
            continue;
        item->nodes[i] = node;
        pending_hold(writer->meta, node, item->position);
    }
    g_queue_push_tail_link(&behind->items, &item->link);
    behind_tick(writer);
    return item;
}

bool behind_may_change(struct writer *writer, const struct node *node)
{
    return node_is_exclusive(writer->meta, node) && !footprints_cover(writer, node) &&
           !memo_is_repeated(writer->session) && !tails_find(writer, node->ino);
}

void behind_add(struct writer *writer, const struct op *op, struct node *const nodes[BEHIND_NODES])
{
    GString *packed = g_string_new(NULL);
    schema_pack(op_schema(), op, packed);
    struct unstored_record record = {.queued = true, .acknowledged = true};
    for (size_t i = 0; i < BEHIND_NODES; i++)
        record.inodes[i] = nodes[i] ? nodes[i]->ino : 0;
    struct item *item = add_item(writer, nodes);
    item->op = packed;
    item->record = ledger_add(writer->core->ledger, RECORD_UNSTORED, &record, sizeof record);
    memo_note_unstored(writer->session, op, item->record);
}

static bool may_have_capability(struct writer *writer, const struct node *node)
{
    SCOPED_ARENA(arena);
    const struct xattr_table table = xattr_cache_table(writer->meta, &arena);
    return !xattr_cache_is_whole(node, 0) ||
           xattrs_get(&table, &node->attr, CAPABILITY_XATTR, &(struct bytes){0});
}

bool behind_would_take(struct writer *writer, const struct write_buffer *buffer)
{
    const struct node *node = buffer->file->node;
    const struct write_buffer *before = buffer->link.prev ? buffer->link.prev->data : NULL;
    /* Or other mounts would wait for the next session as they did for the last. */
    if (writer->behind.cut_off)
        return false;
    /* Here we work out what the master will. That takes all the extents, nothing preallocated,
     * and no privilege to drop. */
    return behind_may_change(writer, node) && buffer->acknowledged && (!before || before->behind) &&
           !buffer->file->committing && !buffer->file->locks_in_doubt &&
           !may_have_capability(writer, node) && !node->attr.preallocated &&
           !(node->attr.mode & 06000) && node->mapping.known.count <= MOST_EXTENTS &&
           mapping_is_whole(node);
}

bool behind_take_buffer(struct writer *writer, struct write_buffer *buffer)
{
    struct node *node = buffer->file->node;
    struct attr *attr = &node->attr;
    if (buffer->append || !behind_would_take(writer, buffer))
        return false;
    buffer->record->queued = buffer->behind = true;
    attr->size = MAX(attr->size, buffer->end);
    attr->mtime = buffer->mtime;
    if (clock_compare(buffer->mtime, attr->ctime) > 0)
        attr->ctime = buffer->mtime;
    attr->data_version++;
    struct item *item = add_item(writer, (struct node *[BEHIND_NODES]){node});
    item->buffer = buffer_ref(buffer);
    item->time = attr->ctime;
    if (buffer->file->large)
        behind_hurry(writer);
    return true;
}

void behind_note_buffers(struct writer *writer)
{
    writer->behind.cut_off &= writer->uploads.failures > 0 || writer->uploads.running > 0;
    if (writer->behind.sending)
        pthread_cond_broadcast(&writer->behind.stored);
}

static void remove_first(struct writer *writer)
{
    struct item *item = g_queue_pop_head_link(&writer->behind.items)->data;
    pending_settle(writer->meta, item->position);
    if (item->buffer) {
        struct write_file *file = file_ref(item->buffer->file);
        buffer_finish(writer, item->buffer, true);
        buffer_unref(writer, item->buffer);
        if (commit_claim(file))
            jobs_run(writer->core, JOB_COMMIT, commit_job, writer, file);
        file_unref(writer, file);
    }
    for (size_t i = 0; i < BEHIND_NODES; i++)
        if (item->nodes[i])
            pending_release(writer->meta, item->nodes[i]);
    if (item->op) {
        g_string_free(item->op, TRUE);
        ledger_remove(writer->core->ledger, item->record);
    }
    g_free(item);
}

/* The node shows a change that the master will never have. */
static void disown(struct writer *writer, struct node *node, int code)
{
    losses_note(&writer->losses, node->ino, code);
    node->attr.version = 0;
    node_drop_names(node);
    mapping_clear(node);
    node_account(writer->meta, node);
    node_distrust(writer->meta, node);
    struct write_file *file = file_of(writer, node);
    if (file)
        buffers_lose(writer, file, code);
}

void behind_note_loss(struct writer *writer, int code)
{
    struct behind *behind = &writer->behind;
    behind->losses++;
    behind->error = loss_error(code);
    if (!behind->unreported)
        behind->unreported = LEDGER_ADD(writer->core->ledger, RECORD_LOSS, struct loss_record,
                                        .error = behind->error);
}

void behind_abandon(struct writer *writer, int code)
{
    struct behind *behind = &writer->behind;
    if (!behind->items.head)
        return;
    log_error("%u changes that were applied ahead of the master are lost: %s", behind->items.length,
              error_name(code));
    behind->cut_off |= code == -E_SESSION_ENDED && writer->buffers.unstored > 0;
    behind_note_loss(writer, code);
    memos_note_loss(writer->session);
    recall_everything(writer->meta);
    while (behind->items.head) {
        const struct item *item = behind->items.head->data;
        for (size_t i = 0; i < BEHIND_NODES; i++)
            if (item->nodes[i])
                disown(writer, item->nodes[i], code);
        remove_first(writer);
    }
    pending_wake(writer->meta);
}

/* All at once, so that they share appends. */
static void upload_held(struct writer *writer)
{
    size_t count = 0;
    for (GList *link = writer->behind.items.head; link && count++ < BATCH_ITEMS;
         link = link->next) {
        struct write_buffer *buffer = ((struct item *)link->data)->buffer;
        if (buffer && !buffer->finished && buffer->state == BUFFER_HELD)
            upload_submit(writer, buffer);
    }
}

/* The first buffer of a batch is worth waiting for; the batch ends before any later one that is not
 * stored yet. Returns an error if that first one is lost. */
static int await_first_buffer(struct writer *writer, const struct caller *caller)
{
    const struct item *first = g_queue_peek_head(&writer->behind.items);
    uint64_t checked_ms = 0;
    const struct write_buffer *buffer = NULL;
    size_t count = 0;
    for (GList *link = writer->behind.items.head; link && !buffer && count++ < BATCH_ITEMS;
         link = link->next)
        buffer = ((struct item *)link->data)->buffer;
    int code = 0;
    /* This ends with the session, or it would never end:
     *   1. The session is lost, and storing the buffer waits for a new one.
     *   2. The poller opens none until every lease has been given back.
     *   3. A recalled lease goes back only once this queue is past the buffer. */
    while (code == 0 && buffer && !buffer->finished && buffer->state != BUFFER_STORED &&
           first->session == session_id(writer->session))
        code = core_wait(writer->core, caller, &writer->behind.stored, &checked_ms);
    buffer = first->buffer;
    return code == 0 && buffer && buffer->finished ? buffer->file->data_error : code;
}

static void build_batch(struct writer *writer, struct change *change, struct arena *arena)
{
    size_t extents = 0;
    change->session = ((struct item *)writer->behind.items.head->data)->session;
    for (GList *link = writer->behind.items.head; link; link = link->next) {
        const struct item *item = link->data;
        if (change->ops_count == BATCH_ITEMS || extents > BATCH_EXTENTS ||
            item->session != change->session ||
            (item->buffer && item->buffer->state != BUFFER_STORED))
            break;
        struct unstored_record *record = item->buffer ? item->buffer->record : item->record;
        if (record)
            record->sent = memo_next_id(writer->session, change->session, change->ops_count);
        struct op *op = ARENA_PUSH(arena, change->ops);
        if (item->op) {
            struct bytes packed = {(const uint8_t *)item->op->str, item->op->len};
            INVARIANT(schema_unpack(op_schema(), packed, arena, op) == 0);
            continue;
        }
        *op = (struct op){.time = item->time, .commit = ARENA_NEW(arena, struct op_commit, 1)};
        buffer_describe(item->buffer, op->commit, arena);
        extents += op->commit->extents_count;
    }
}

static void take_commit(struct writer *writer, const struct write_buffer *buffer,
                        const struct op_commit *commit)
{
    struct node *node = buffer->file->node;
    for (size_t i = 0; i < commit->extents_count && commit->extents[i].offset < buffer->end; i++) {
        struct extent extent = commit->extents[i];
        extent.length = MIN(extent.length, buffer->end - extent.offset);
        extent_map_put(&node->mapping.known, &extent);
    }
    node->attr.allocated = extent_map_allocated(&node->mapping.known);
    node_account(writer->meta, node);
    copies_learn_extents(writer->chunks, commit);
}

static void upload_sealed_again(struct writer *writer, uint64_t chunk)
{
    for (GList *link = writer->behind.items.head; link; link = link->next) {
        struct write_buffer *buffer = ((struct item *)link->data)->buffer;
        if (buffer && buffer->state == BUFFER_STORED && buffer->chunk->id == chunk)
            upload_again(writer, buffer);
    }
}

static int send_batch(struct writer *writer, const struct caller *caller)
{
    SCOPED_ARENA(arena);
    struct change change = {.behind = true};
    build_batch(writer, &change, &arena);
    struct ticket ticket;
    int code = operation_send(writer, caller, &change, &ticket, &arena);
    for (size_t i = 0; code == 0 && i < change.ops_count; i++) {
        const struct item *item = writer->behind.items.head->data;
        code = change.reply.results[i].error;
        if (code == -E_SEALED) {
            upload_sealed_again(writer, item->buffer->chunk->id);
            return 0;
        }
        if (code == 0 && change.ops[i].setattr && change.reply.results[i].number > 0)
            code = -EIO; /* the file had far more extents than we knew, and is cut only in part */
        if (code == 0 && item->buffer)
            take_commit(writer, item->buffer, change.ops[i].commit);
        if (code == 0)
            remove_first(writer);
    }
    return code;
}

static void send_job(void *context, const struct caller *caller, void *unused)
{
    struct writer *writer = context;
    (void)unused;
    while (is_due(writer)) {
        upload_held(writer);
        int code = await_first_buffer(writer, caller);
        if (code == 0)
            code = checkpoint_is_owed(writer) ? checkpoint_advance(writer, caller)
                                              : send_batch(writer, caller);
        if (code < 0)
            behind_abandon(writer, code);
        pending_wake(writer->meta);
        credit_advance(writer);
        recalls_tick(writer->meta, caller);
    }
    writer->behind.sending = false;
    behind_tick(writer);
}

int behind_await_room(struct writer *writer, const struct caller *caller)
{
    const struct behind *behind = &writer->behind;
    return behind->items.length < MOST_ITEMS
               ? 0
               : pending_await(writer->meta, caller, pending_done(writer->meta) + 1);
}

uint64_t behind_losses_seen(const struct writer *writer)
{
    return writer->behind.losses_reported;
}

int behind_sync(struct writer *writer, const struct caller *caller, uint64_t *seen, uint64_t ino)
{
    struct behind *behind = &writer->behind;
    int code = pending_drain(writer->meta, caller);
    if (code < 0)
        return code;
    code = losses_report(&writer->losses, ino);
    if (code == 0 && *seen != behind->losses)
        code = behind->error;
    *seen = behind->losses_reported = behind->losses;
    if (behind->unreported)
        ledger_remove(writer->core->ledger, g_steal_pointer(&behind->unreported));
    return code;
}
