#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "common/wire/note_text.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/write/checkpoint.h"
#include "fuse/client/write/internal.h"

enum {
    STREAK = 8, /* syncs, each within IDLE_MS of the last, before a tail is asked for */
    NEW_FILES_STREAK = 64,
    IDLE_MS = 1000, /* while it is held, the death of this mount holds up readers of the file */
    NOTED_MS = 500, /* `gfsfs watch` and the metalog know only of commits */
    QUIET_MS = 10000,
};

void tails_init(struct writer *writer)
{
    writer->tails.round = 1;
    pthread_cond_init(&writer->tails.idle, NULL);
}

struct tail *tails_find(struct writer *writer, uint64_t ino)
{
    for (size_t i = 0; i < writer->tails.count; i++)
        if (writer->tails.all[i].ino == ino)
            return &writer->tails.all[i];
    return NULL;
}

struct tail *tails_add(struct writer *writer, uint64_t ino)
{
    struct tails *tails = &writer->tails;
    if (tails->count == TAILS_MAX)
        return NULL;
    tails->all[tails->count] = (struct tail){ino, .used_ms = clock_ms()};
    jobs_tick_at(writer->core, clock_ms() + IDLE_MS);
    return &tails->all[tails->count++];
}

void tails_remove(struct writer *writer, struct tail *tail, bool refused)
{
    struct tails *tails = &writer->tails;
    struct write_file *file = g_hash_table_lookup(writer->files, &tail->ino);
    refused |= tail->recall.ino != 0;
    if (refused && file)
        file->sync_habit = (struct sync_habit){.quiet_until_ms = clock_ms() + QUIET_MS};
    if (refused && tail->of_create)
        tails->creates_quiet_until_ms = clock_ms() + QUIET_MS;
    if (tail->recall.ino && tail->recall_term == session_term(writer->session)) {
        recall_take(writer->meta, &tail->recall);
        jobs_tick_at(writer->core, clock_ms());
    }
    *tail = tails->all[--tails->count];
}

bool writer_take_recall(struct writer *writer, const struct event *event)
{
    uint64_t ino = ino_origin(event->ino);
    struct tail *tail = event->ino == ino_of_tail(ino) ? tails_find(writer, ino) : NULL;
    if (!tail)
        return false;
    tail->recall = *event;
    tail->recall_term = session_term(writer->session);
    tail->unwanted = true;
    checkpoint_hurry(writer);
    return true;
}

void tails_tick(struct writer *writer)
{
    for (struct tail *tail = writer->tails.all; tail < writer->tails.all + writer->tails.count;
         tail++) {
        uint64_t due_ms = tail->noted_ms ? tail->noted_ms + NOTED_MS : tail->used_ms + IDLE_MS;
        tail->unwanted |= clock_ms() >= tail->used_ms + IDLE_MS;
        if (clock_ms() >= due_ms || tail->unwanted)
            checkpoint_hurry(writer);
        else
            jobs_tick_at(writer->core, due_ms);
    }
}

/* Which files get one */

static bool may_ask(struct writer *writer, const struct node *node)
{
    return writer->credits.used && node && node->attr.quota == 0 &&
           clock_ms() >= node->shared_until_ms;
}

/* Programs that run side by side share commits instead, and checkpoints would make them take turns.
 */
static void count_new_file(struct writer *writer, uint64_t now_ms)
{
    struct tails *tails = &writer->tails;
    bool in_a_row = now_ms < tails->new_file_ms + IDLE_MS && writer->uploads.running == 1 &&
                    writer->buffers.commits_in_place == 0 && !tails->busy;
    tails->new_files =
        in_a_row ? MIN(tails->new_files + 1, NEW_FILES_STREAK) : tails->new_files / 2;
    tails->new_file_ms = now_ms;
}

void tails_note_sync(struct writer *writer, struct write_file *file)
{
    struct sync_habit *habit = &file->sync_habit;
    struct write_buffer *last = g_queue_peek_tail(&file->buffers);
    if (!last || last->chunk || last->synced || last->append || last->over_quota ||
        last->state != (last->behind && !file->large ? BUFFER_HELD : BUFFER_UPLOADING) ||
        upload_is_long(last))
        return;
    last->synced = true;
    uint64_t now_ms = clock_ms();
    if (file->node->attr.size == 0 && !file->node->synced_ms)
        count_new_file(writer, now_ms);
    habit->streak = now_ms < file->node->synced_ms + IDLE_MS ? habit->streak + 1 : 1;
    file->node->synced_ms = now_ms;
    struct tail *tail = tails_find(writer, file->node->ino);
    if (tail)
        tail->used_ms = now_ms;
    else if (habit->streak >= STREAK && now_ms >= habit->quiet_until_ms &&
             may_ask(writer, file->node))
        tails_add(writer, file->node->ino);
}

static struct journal_name *slot_of(struct tails *tails, uint64_t parent, guint hash)
{
    return &tails->journals[(parent + hash) % JOURNALS_KEPT];
}

void tails_note_unlink(struct writer *writer, const struct op_unlink *unlink, uint64_t ino)
{
    const struct node *node = node_find(writer->meta, ino);
    guint hash = g_str_hash(unlink->name);
    if (node && node->synced_ms && clock_ms() < node->synced_ms + IDLE_MS)
        *slot_of(&writer->tails, unlink->parent, hash) =
            (struct journal_name){unlink->parent, hash, clock_ms() + IDLE_MS};
}

static bool is_journal(struct tails *tails, const struct op_create *create)
{
    guint hash = g_str_hash(create->name);
    const struct journal_name *known = slot_of(tails, create->parent, hash);
    return known->parent == create->parent && known->hash == hash && clock_ms() < known->until_ms;
}

bool tails_suit_create(struct writer *writer, const struct op_create *create)
{
    struct tails *tails = &writer->tails;
    bool copying =
        tails->new_files == NEW_FILES_STREAK && clock_ms() < tails->new_file_ms + IDLE_MS;
    return (copying || is_journal(tails, create)) && clock_ms() >= tails->creates_quiet_until_ms &&
           S_ISREG(create->mode) && !create->draft && !writer->core->settings.writebehind &&
           may_ask(writer, node_find(writer->meta, create->parent));
}

/* Notes */

static bool may_note(struct writer *writer, const struct write_buffer *buffer)
{
    const struct tail *tail = tails_find(writer, buffer->file->node->ino);
    const struct write_buffer *before = buffer->link.prev ? buffer->link.prev->data : NULL;
    return buffer->synced && !buffer->finished && !buffer->former.session && tail &&
           tail->chunk == buffer->chunk->id && !tail->unwanted && !writer->tails.busy &&
           !buffer->behind && buffer->after <= pending_done(writer->meta) &&
           !buffer->file->locks_in_doubt && buffer->payment.parts_count <= 1 &&
           (!before || (before->noted && !before->replayed));
}

static void add_write(const struct write_buffer *buffer, struct tail_note *note,
                      struct arena *arena)
{
    struct op_commit commit = {0};
    buffer_describe(buffer, &commit, arena);
    struct noted_write *write = ARENA_PUSH(arena, note->writes);
    *write = (struct noted_write){commit.ino, .mtime = commit.mtime,
                                  .drop_privileges = commit.drop_privileges,
                                  .drop_capability = commit.drop_capability};
    for (const struct extent *at = commit.extents; at < commit.extents + commit.extents_count; at++)
        *ARENA_PUSH(arena, write->extents) =
            (struct noted_extent){at->offset, at->length, at->chunk_offset};
}

static void pack_note(struct writer *writer, const struct open_chunk *chunk, GString *packed)
{
    SCOPED_ARENA(arena);
    const struct tails *tails = &writer->tails;
    struct tail_note note = {tails->round, tails->after, .stored = chunk->receipt.length};
    for (const struct tail *tail = tails->all; tail < tails->all + tails->count; tail++) {
        const struct write_file *file = g_hash_table_lookup(writer->files, &tail->ino);
        for (const GList *link = file && tail->chunk == chunk->id ? file->buffers.head : NULL;
             link && ((const struct write_buffer *)link->data)->noted; link = link->next)
            if (!((const struct write_buffer *)link->data)->replayed)
                add_write(link->data, &note, &arena);
    }
    g_string_truncate(packed, 0);
    schema_pack(tail_note_schema(), &note, packed);
}

/* False, and `packed` stays as it is, if the note has no room for it. */
static bool add_to_note(struct writer *writer, struct write_buffer *buffer, GString *packed)
{
    g_autoptr(GString) longer = g_string_new(NULL);
    buffer->noted = true;
    pack_note(writer, buffer->chunk, longer);
    buffer->noted = longer->len <= NOTE_BYTES_MAX;
    if (!buffer->noted)
        return false;
    g_string_append_len(g_string_truncate(packed, 0), longer->str, (gssize)longer->len);
    buffer->former = (struct noted_place){buffer->chunk->session, buffer->chunk->id,
                                          buffer->chunk_offset + buffer->length};
    struct tail *tail = tails_find(writer, buffer->file->node->ino);
    tail->noted_ms = tail->noted_ms ? tail->noted_ms : clock_ms();
    jobs_tick_at(writer->core, tail->noted_ms + NOTED_MS);
    return true;
}

char *tails_note(struct writer *writer, struct open_chunk *chunk, GPtrArray *buffers)
{
    if (writer->tails.count == 0)
        return NULL;
    g_autoptr(GString) packed = g_string_new(NULL);
    for (guint i = 0; i < buffers->len; i++) {
        struct write_buffer *buffer = buffers->pdata[i];
        const struct write_buffer *first = g_queue_peek_head(&buffer->file->buffers);
        if (chunk->session == session_id(writer->session) && may_note(writer, buffer) &&
            add_to_note(writer, buffer, packed))
            continue;
        if (first && first->noted) /* its commit waits for theirs */
            checkpoint_hurry(writer);
    }
    return packed->len ? note_to_text((struct bytes){(uint8_t *)packed->str, packed->len}) : NULL;
}

/* A successor of this daemon need not count it as lost. */
void tails_note_stored(struct writer *writer, struct write_buffer *buffer)
{
    if (!buffer->noted)
        return;
    ledger_remove(writer->core->ledger, g_steal_pointer(&buffer->record));
    pthread_cond_broadcast(&buffer->file->progress);
}

/* Replays */

static bool is_replayed(const GList *link)
{
    return link && ((const struct write_buffer *)link->data)->replayed;
}

bool file_awaits_replay(const struct write_file *file)
{
    return file && is_replayed(file->buffers.head);
}

/* The master shows no file while it has a tail to replay. */
static void await_replay(void *context, const struct caller *caller, void *argument)
{
    struct writer *writer = context;
    struct write_file *file = argument;
    struct backoff backoff = {0};
    while (is_replayed(file->buffers.head) && !core_is_stopping(writer->core)) {
        SCOPED_ARENA(arena);
        struct view_query query = {
            .route = route_getattr(), .request.ino = file->node->ino, .arena = &arena};
        uint64_t serial = 0;
        for (const GList *link = file->buffers.head; is_replayed(link); link = link->next)
            serial = ((const struct write_buffer *)link->data)->serial;
        int code = view_fetch(writer->meta, caller, &query);
        if (code < 0 && code != -ESTALE && !session_is_refusal(code)) {
            core_pause(writer->core, caller, &backoff, 0);
            continue;
        }
        while (is_replayed(file->buffers.head) &&
               ((struct write_buffer *)file->buffers.head->data)->serial <= serial)
            buffer_finish(writer, file->buffers.head->data, false);
        node_distrust(writer->meta, file->node);
    }
    if (commit_claim(file))
        jobs_run(writer->core, JOB_COMMIT, commit_job, writer, file);
    file_unref(writer, file);
}

void tails_leave_to_master(struct writer *writer, struct write_file *file)
{
    bool any = false;
    for (GList *link = file->buffers.head; link; link = link->next) {
        struct write_buffer *buffer = link->data;
        buffer->noted = buffer_is_durable(buffer);
        any |= buffer->noted && !buffer->replayed;
        buffer->replayed = buffer->noted;
    }
    if (any)
        jobs_run(writer->core, JOB_RETURN, await_replay, writer, file_ref(file));
}

void tails_note_replayed(struct writer *writer, struct write_buffer *buffer)
{
    if (buffer->finished)
        return;
    buffer->noted = true;
    tails_note_stored(writer, buffer);
    tails_leave_to_master(writer, buffer->file);
}

void tails_end_session(struct writer *writer)
{
    struct tails *tails = &writer->tails;
    for (; tails->count > 0; tails->count--) {
        struct write_file *file =
            g_hash_table_lookup(writer->files, &tails->all[tails->count - 1].ino);
        if (file)
            tails_leave_to_master(writer, file);
    }
    pthread_cond_broadcast(&tails->idle);
}
