#include "fuse/client/write/buffer.h"

#include <inttypes.h>
#include <string.h>

#include "common/base/counts.h"
#include "common/wire/slice.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/write/internal.h"

enum {
    BUFFER_BYTES = 1024 * SLICE_PAYLOAD,      /* whole slices in either format */
    TIGHT_BUFFER_BYTES = 257 * SLICE_PAYLOAD, /* it still holds the longest atomic append */
    DISTANT_BUFFERS = 8,                      /* in a window */
    BUFFER_RUNS = 4096,
    IN_BUFFER = 1, /* the chunk of every run */
    SMALLEST_ROOM = 4096,
    SHORT_BYTES = 256 << 10,
    /* Writes are committed within a second: they wait this long for more, and the window is steered
     * so that storing them takes between the other two. */
    FILL_MS = 300,
    QUICK_MS = 150,
    SLOW_MS = 400,
    SMALLEST_WINDOW = 2 * BUFFER_BYTES,
};

static const struct file_range WHOLE_FILE = {0, FILE_SIZE_MAX};

void buffers_init(struct writer *writer)
{
    writer->buffers.window = SMALLEST_WINDOW;
    pthread_cond_init(&writer->buffers.room, NULL);
}

struct write_buffer *buffer_ref(struct write_buffer *buffer)
{
    buffer->references++;
    return buffer;
}

void buffer_unref(struct writer *writer, struct write_buffer *buffer)
{
    if (--buffer->references)
        return;
    upload_unplace(writer, buffer);
    writer->buffers.bytes -= buffer->room;
    buffer->file->buffer_bytes -= buffer->room;
    pthread_cond_broadcast(&writer->buffers.room);
    file_unref(writer, buffer->file);
    extent_map_clear(&buffer->runs);
    g_free(buffer->data);
    g_free(buffer);
}

static void steer_window(struct writer *writer, const struct write_buffer *stored)
{
    struct buffers *buffers = &writer->buffers;
    uint64_t took_ms = clock_ms() - stored->since_ms;
    /* The time on a long link is no sign of a queue. */
    if (took_ms < MIN(QUICK_MS + writer->uploads.round_trip_ms, SLOW_MS))
        buffers->window =
            MIN(buffers->window + stored->length, writer->core->settings.write_buffer);
    else if (took_ms > SLOW_MS)
        buffers->window -= MIN(buffers->window, stored->length);
    buffers->window = MAX(buffers->window, (size_t)SMALLEST_WINDOW);
}

void buffer_set_state(struct writer *writer, struct write_buffer *buffer, enum buffer_state state)
{
    if (buffer->state == BUFFER_UPLOADING) {
        writer->buffers.unstored -= buffer->length;
        pthread_cond_broadcast(&writer->buffers.room);
    }
    if (state == BUFFER_UPLOADING)
        writer->buffers.unstored += buffer->length;
    if (state == BUFFER_STORED)
        steer_window(writer, buffer);
    buffer->state = state;
}

void buffer_finish(struct writer *writer, struct write_buffer *buffer, bool committed)
{
    struct write_file *file = buffer->file;
    if (buffer->finished)
        return;
    buffer->finished = true;
    if (committed && buffer->chunk)
        buffer->chunk->committed = true;
    if (buffer->record)
        ledger_remove(writer->core->ledger, g_steal_pointer(&buffer->record));
    credit_settle(writer, &buffer->payment, committed);
    buffer_set_state(writer, buffer, BUFFER_HELD);
    g_queue_unlink(&file->buffers, &buffer->link);
    if (!file->buffers.head)
        g_queue_unlink(&writer->buffers.files, &file->link);
    pthread_cond_broadcast(&file->progress);
    buffer_unref(writer, buffer);
}

void buffer_describe(const struct write_buffer *buffer, struct op_commit *commit,
                     struct arena *arena)
{
    commit->ino = buffer->file->node->ino;
    commit->append = buffer->append;
    commit->mtime = buffer->mtime;
    commit->drop_privileges |= buffer->unprivileged;
    commit->drop_capability |= buffer->drops_capability;
    credit_add_to_commit(&buffer->payment, commit, arena);
    struct file_range range = WHOLE_FILE;
    for (struct extent run; extent_map_next(&buffer->runs, &range, &run);)
        *ARENA_PUSH(arena, commit->extents) = (struct extent){
            run.offset, run.length, buffer->chunk->id, buffer->chunk_offset + run.chunk_offset};
}

static bool is_in_order(const struct write_buffer *buffer)
{
    struct file_range range = WHOLE_FILE;
    struct extent run;
    for (size_t at = 0; extent_map_next(&buffer->runs, &range, &run); at += run.length)
        if (run.chunk_offset != at)
            return false;
    return true;
}

/* The gaps between runs stay. Another mount may be writing there. */
static void put_in_order(struct write_buffer *buffer)
{
    if (is_in_order(buffer))
        return;
    uint8_t *data = g_malloc(buffer->room);
    struct extent_map runs = {0};
    struct file_range range = WHOLE_FILE;
    struct extent run;
    for (size_t at = 0; extent_map_next(&buffer->runs, &range, &run); at += run.length) {
        memcpy(data + at, buffer->data + run.chunk_offset, run.length);
        extent_map_put(&runs, &(struct extent){run.offset, run.length, IN_BUFFER, at});
    }
    g_free(buffer->data);
    extent_map_clear(&buffer->runs);
    buffer->data = data;
    buffer->runs = runs;
}

static struct write_buffer *filling(const struct write_file *file)
{
    struct write_buffer *last = file->buffers.tail ? file->buffers.tail->data : NULL;
    return last && last->state == BUFFER_FILLING ? last : NULL;
}

void buffers_close(struct writer *writer, struct write_file *file)
{
    struct write_buffer *buffer = filling(file);
    if (!buffer)
        return;
    put_in_order(buffer);
    buffer->since_ms = clock_ms();
    buffer->after = pending_last(writer->meta);
    buffer->state = BUFFER_HELD;
    if (!behind_take_buffer(writer, buffer) || file->large)
        upload_submit(writer, buffer);
}

void buffers_hurry(struct writer *writer)
{
    for (GList *link = writer->buffers.files.head; link; link = link->next)
        buffers_close(writer, link->data);
    behind_hurry(writer);
    checkpoint_hurry(writer);
}

void buffers_tick(struct writer *writer)
{
    uint64_t now = clock_ms();
    for (GList *link = writer->buffers.files.head; link; link = link->next) {
        const struct write_buffer *buffer = filling(link->data);
        if (buffer && now >= buffer->since_ms + FILL_MS)
            buffers_close(writer, link->data);
        else if (buffer)
            jobs_tick_at(writer->core, buffer->since_ms + FILL_MS);
    }
}

static struct write_buffer *begin_buffer(struct writer *writer, struct write_file *file,
                                         bool append)
{
    struct write_buffer *buffer = g_new(struct write_buffer, 1);
    *buffer = (struct write_buffer){.file = file_ref(file),
                                    .link.data = buffer,
                                    .references = 1,
                                    .serial = ++writer->buffers.last_serial,
                                    .append = append,
                                    .since_ms = clock_ms()};
    buffer->record = LEDGER_ADD(writer->core->ledger, RECORD_UNSTORED, struct unstored_record,
                                .inodes = {file->node->ino}, .has_bytes = true);
    if (!file->buffers.head)
        g_queue_push_tail_link(&writer->buffers.files, &file->link);
    g_queue_push_tail_link(&file->buffers, &buffer->link);
    jobs_tick_at(writer->core, buffer->since_ms + FILL_MS);
    return buffer;
}

/* Whole slices, so that one full buffer continues the extent of the one before. */
static size_t most_bytes(const struct writer *writer)
{
    size_t most = writer->credits.terms.tight ? TIGHT_BUFFER_BYTES : BUFFER_BYTES;
    /* A few long appends would end together, and leave a long link idle for a round trip. */
    if (writer->uploads.round_trip_ms > 0)
        most = CLAMP(writer->buffers.window / DISTANT_BUFFERS, TIGHT_BUFFER_BYTES, most);
    most = MIN(most, writer->uploads.chunk_capacity);
    return most - most % writer->uploads.geometry.payload;
}

static void grow(struct writer *writer, struct write_buffer *buffer, size_t needed)
{
    if (needed <= buffer->room)
        return;
    size_t room = MAX(MAX(needed, buffer->room * 4), (size_t)SMALLEST_ROOM);
    /* A file that has filled one buffer is likely to fill the next, once it is under way. */
    if (room > most_bytes(writer) / 2 || (buffer->file->large && needed >= 65536))
        room = MAX(most_bytes(writer), needed);
    buffer->data = g_realloc(buffer->data, room);
    writer->buffers.bytes += room - buffer->room;
    buffer->file->buffer_bytes += room - buffer->room;
    buffer->room = room;
}

static void add_run(struct writer *writer, struct write_buffer *buffer, uint64_t offset,
                    const uint8_t *bytes, size_t length)
{
    if (!length)
        return;
    grow(writer, buffer, buffer->length + length);
    memcpy(buffer->data + buffer->length, bytes, length);
    extent_map_put(&buffer->runs, &(struct extent){offset, length, IN_BUFFER, buffer->length});
    buffer->length += length;
}

/* Bytes that the buffer has already are overwritten in place. */
static void put(struct writer *writer, struct write_buffer *buffer,
                const struct write_request *request, size_t length)
{
    const uint8_t *bytes = request->data;
    const uint64_t offset = request->append ? buffer->length : request->offset;
    struct file_range rest = {offset, offset + length};
    uint64_t at = offset;
    for (struct extent run; extent_map_next(&buffer->runs, &rest, &run); at = rest.from) {
        add_run(writer, buffer, at, bytes + (at - offset), run.offset - at);
        memcpy(buffer->data + run.chunk_offset, bytes + (run.offset - offset), run.length);
    }
    add_run(writer, buffer, at, bytes + (at - offset), rest.to - at);
    buffer->end = request->append ? 0 : MAX(buffer->end, rest.to);
    buffer->mtime = clock_wall();
    buffer->unprivileged |= request->unprivileged;
    buffer->drops_capability |= !request->mode_checked;
}

static bool has_too_many_runs(struct write_buffer *buffer)
{
    if (buffer->runs.count < 2 * BUFFER_RUNS)
        return false;
    put_in_order(buffer);
    return buffer->runs.count > BUFFER_RUNS;
}

/* Long writes leave some of `write_buffer` to short ones, even once a buffer has grown in full. */
static size_t memory_for(const struct writer *writer, bool is_short)
{
    size_t all = writer->core->settings.write_buffer;
    return is_short ? all : all - all / 16 - MIN(all / 4, (size_t)BUFFER_BYTES);
}

/* One file gets half of `write_buffer`, so that a commit that is held up does not stop the others.
 * A short write to a file that has nothing on its way does not queue behind others' bulk. */
static int await_room(struct writer *writer, const struct caller *caller, struct write_file *file,
                      size_t length)
{
    struct buffers *buffers = &writer->buffers;
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0) {
        const struct write_buffer *last = filling(file);
        bool has_closed = file->buffers.length > (last ? 1 : 0);
        bool is_short = !has_closed && (last ? last->length : 0) + length <= SHORT_BYTES;
        bool full = buffers->bytes >= memory_for(writer, is_short);
        bool greedy = file->buffer_bytes >= writer->core->settings.write_buffer / 2 && has_closed;
        /* Or one slow connection would leave a long link idle, once the others had overtaken it. */
        size_t on_the_way = less(buffers->unstored, writer->uploads.ahead_bytes);
        if (!full && !greedy && on_the_way <= buffers->window * (is_short ? 2 : 1))
            break;
        if (full)
            buffers_hurry(writer);
        else
            behind_hurry(writer);
        code = core_wait(writer->core, caller, &buffers->room, &checked_ms);
    }
    return code;
}

int buffers_add(struct writer *writer, const struct caller *caller, struct write_handle *handle,
                struct intake *intake)
{
    struct write_request *request = &intake->rest;
    struct write_file *file = handle->file;
    int code = await_room(writer, caller, file, request->length);
    if (code == 0)
        code = intake->failure ? intake->failure : write_handle_error(handle);
    if (code < 0)
        return code;
    size_t most = most_bytes(writer);
    struct write_buffer *buffer = filling(file);
    /* A record stays in one buffer, and so in one commit. */
    if (buffer && (buffer->append != request->append || buffer->length >= most ||
                   (request->append && buffer->length + request->length > most))) {
        buffers_close(writer, file);
        buffer = NULL;
    }
    if (!buffer)
        buffer = begin_buffer(writer, file, request->append);
    size_t before = buffer->length, taken = MIN(request->length, most - before);
    put(writer, buffer, request, taken);
    credit_transfer(writer, file->node, before, buffer->length, &intake->payment, &buffer->payment);
    buffer->record->acknowledged = buffer->acknowledged |= !request->sync;
    buffer->over_quota = intake->over_quota;
    intake->serial = buffer->serial;
    request->offset += taken;
    request->data = (const char *)request->data + taken;
    request->length -= taken;
    /* Dirty pages come in parts, and may be stored twice. */
    if (request->length == 0 && !request->written_back)
        memo_note_unstored(writer->session, NULL, buffer->record);
    file->large |= buffer->length == most;
    if (buffer->length == most || has_too_many_runs(buffer))
        buffers_close(writer, file);
    return 0;
}

static struct write_buffer *first_not_durable(const struct write_file *file)
{
    const GList *link = file->buffers.head;
    while (link && buffer_is_durable(link->data))
        link = link->next;
    return link ? link->data : NULL;
}

static int await_buffers(struct writer *writer, const struct caller *caller,
                         struct write_file *file, bool committed)
{
    if (!file->buffers.head && !file->locks_in_doubt)
        return 0;
    uint64_t serial = writer->buffers.last_serial, checked_ms = 0;
    file_ref(file);
    int code = !committed && filling(file) ? file_await_tail(writer, caller, file) : 0;
    buffers_close(writer, file);
    if (!committed)
        tails_note_sync(writer, file);
    if (pending_has(writer->meta, file->node))
        behind_hurry(writer);
    while (code == 0) {
        const struct write_buffer *first =
            committed ? g_queue_peek_head(&file->buffers) : first_not_durable(file);
        if (!first || first->serial > serial)
            break;
        if (committed && first->noted)
            checkpoint_hurry(writer);
        code = core_wait(writer->core, caller, &file->progress, &checked_ms);
    }
    if (code == 0)
        code = file_await_locks(writer, caller, file);
    file_unref(writer, file);
    return code;
}

int file_commit(struct writer *writer, const struct caller *caller, struct write_file *file)
{
    return await_buffers(writer, caller, file, true);
}

int file_make_durable(struct writer *writer, const struct caller *caller, struct write_file *file)
{
    return await_buffers(writer, caller, file, false);
}

int writer_commit_all(struct writer *writer, const struct caller *caller)
{
    g_autoptr(GPtrArray) files = g_ptr_array_new();
    int code = 0;
    buffers_hurry(writer);
    for (GList *link = writer->buffers.files.head; link; link = link->next)
        g_ptr_array_add(files, file_ref(link->data));
    for (guint i = 0; i < files->len; i++) {
        if (code == 0)
            code = file_commit(writer, caller, files->pdata[i]);
        file_unref(writer, files->pdata[i]);
    }
    return code < 0 ? code : checkpoint_return_all(writer, caller);
}

/* Nobody else can move the end of a file that we hold, so appends become plain writes there. The
 * queue sends those once, and never in a later session. This is done only when a call would wait
 * otherwise, since appends that are not queued outlive their session. */
static void place_appends(struct writer *writer, struct write_buffer *buffer)
{
    const struct attr *attr = &buffer->file->node->attr;
    if (!buffer->append || !behind_would_take(writer, buffer) || (attr->flags & ATTR_PROTECTED) ||
        buffer->length > FILE_SIZE_MAX - attr->size)
        return;
    buffer->append = false;
    buffer->end = attr->size + buffer->length;
    extent_map_clear(&buffer->runs);
    extent_map_put(&buffer->runs, &(struct extent){attr->size, buffer->length, IN_BUFFER, 0});
}

bool buffers_leave_behind(struct writer *writer, struct write_file *file)
{
    if (!node_is_exclusive(writer->meta, file->node))
        return false;
    if (filling(file))
        place_appends(writer, filling(file));
    buffers_close(writer, file);
    return !file->buffers.tail || ((struct write_buffer *)file->buffers.tail->data)->behind;
}

size_t buffers_count_runs(const struct write_file *file)
{
    size_t count = 0;
    for (const GList *link = file->buffers.head; link; link = link->next)
        count += ((const struct write_buffer *)link->data)->runs.count;
    return count;
}

void buffers_cut(struct write_file *file, uint64_t size)
{
    for (GList *link = file->buffers.head; link; link = link->next) {
        struct write_buffer *buffer = link->data;
        INVARIANT(buffer->behind);
        buffer->end = MIN(buffer->end, size);
    }
}

bool buffers_have_acknowledged(const struct write_file *file)
{
    for (GList *link = file->buffers.head; link; link = link->next)
        if (((struct write_buffer *)link->data)->acknowledged && !buffer_is_durable(link->data))
            return true;
    return false;
}

void buffers_note_loss(struct writer *writer, struct write_file *file, int code)
{
    log_error("writes to inode %" PRIu64 " are lost: %s", file->node->ino, error_name(code));
    writer->buffers.losses++;
    file->data_losses++;
    file->data_error = loss_error(code);
    file_update_records(file);
    losses_note(&writer->losses, file->node->ino, code);
}

size_t buffers_count_unreported(const struct writer *writer)
{
    bool synced = writer->buffers.losses == writer->buffers.losses_synced;
    return synced ? 0 : g_hash_table_size(writer->losses.by_ino);
}

void buffers_lose(struct writer *writer, struct write_file *file, int code)
{
    struct write_buffer *first = first_not_durable(file);
    if (!first)
        return;
    for (GSList *link = file->awaited; link; link = link->next)
        if (((struct intake *)link->data)->serial >= first->serial)
            ((struct intake *)link->data)->failure = loss_error(code);
    if (buffers_have_acknowledged(file))
        buffers_note_loss(writer, file, code);
    file_ref(file);
    memos_note_loss(writer->session);
    while ((first = first_not_durable(file)))
        buffer_finish(writer, first, false);
    node_distrust(writer->meta, file->node);
    behind_note_buffers(writer);
    file_unref(writer, file);
}
