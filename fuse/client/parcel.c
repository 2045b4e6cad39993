#include <inttypes.h>
#include <string.h>

#include "common/wire/slice.h"
#include "fuse/client/state.h"

enum {
    /* Whole slices, so that one full parcel continues the extent of the one before. */
    PARCEL_BYTES = 1024 * SLICE_PAYLOAD,
    TIGHT_PARCEL_BYTES = 257 * SLICE_PAYLOAD, /* it still holds the longest atomic append */
    PARCEL_RUNS = 2048,
    SMALLEST_ROOM = 4096,
    /* Writes are committed within a second: they wait this long for more, and the window is steered
     * so that storing them takes between the other two. */
    FILL_MS = 300,
    QUICK_MS = 150,
    SLOW_MS = 400,
    SMALLEST_WINDOW = 2 * PARCEL_BYTES,
};

void parcels_init(struct client *client)
{
    client->parcels.window = SMALLEST_WINDOW;
    pthread_cond_init(&client->parcels.room, NULL);
}

struct parcel *parcel_ref(struct parcel *parcel)
{
    parcel->references++;
    return parcel;
}

void parcel_unref(struct client *client, struct parcel *parcel)
{
    if (--parcel->references)
        return;
    upload_unplace(client, parcel);
    client->parcels.bytes -= parcel->room;
    parcel->file->parcel_bytes -= parcel->room;
    pthread_cond_broadcast(&client->parcels.room);
    file_unref(client, parcel->file);
    g_array_free(parcel->runs, TRUE);
    g_free(parcel->data);
    g_free(parcel);
}

static void steer_window(struct client *client, const struct parcel *stored)
{
    struct parcels *parcels = &client->parcels;
    uint64_t took_ms = clock_ms() - stored->since_ms;
    if (took_ms < QUICK_MS)
        parcels->window = MIN(parcels->window + stored->length, client->settings.write_buffer);
    else if (took_ms > SLOW_MS)
        parcels->window -= MIN(parcels->window, stored->length);
    parcels->window = MAX(parcels->window, (size_t)SMALLEST_WINDOW);
}

void parcel_set_state(struct client *client, struct parcel *parcel, enum parcel_state state)
{
    if (parcel->state == PARCEL_UPLOADING) {
        client->parcels.unstored -= parcel->length;
        pthread_cond_broadcast(&client->parcels.room);
    }
    if (state == PARCEL_UPLOADING)
        client->parcels.unstored += parcel->length;
    if (state == PARCEL_STORED)
        steer_window(client, parcel);
    parcel->state = state;
}

void parcel_finish(struct client *client, struct parcel *parcel, bool committed)
{
    struct file *file = parcel->file;
    if (parcel->finished)
        return;
    parcel->finished = true;
    credit_settle(client, &parcel->payment, committed);
    parcel_set_state(client, parcel, PARCEL_HELD);
    g_queue_unlink(&file->parcels, &parcel->link);
    if (!file->parcels.head)
        g_queue_unlink(&client->parcels.files, &file->link);
    pthread_cond_broadcast(&file->progress);
    parcel_unref(client, parcel);
}

void parcel_describe(const struct parcel *parcel, struct op_commit *commit, struct arena *arena)
{
    commit->ino = parcel->file->node->ino;
    commit->append = parcel->append;
    commit->mtime = parcel->mtime;
    commit->drop_privileges |= parcel->unprivileged;
    credit_add_to_commit(&parcel->payment, commit, arena);
    for (guint i = 0; i < parcel->runs->len; i++) {
        const struct run *run = &g_array_index(parcel->runs, struct run, i);
        *ARENA_PUSH(arena, commit->extents) = (struct extent){
            run->offset, run->length, parcel->chunk->id, parcel->chunk_offset + run->at};
    }
}

static struct parcel *filling(const struct file *file)
{
    struct parcel *last = file->parcels.tail ? file->parcels.tail->data : NULL;
    return last && last->state == PARCEL_FILLING ? last : NULL;
}

void parcels_close(struct client *client, struct file *file)
{
    struct parcel *parcel = filling(file);
    if (!parcel)
        return;
    parcel->since_ms = clock_ms();
    parcel->after = client->behind.last;
    parcel->state = PARCEL_HELD;
    if (!behind_take_parcel(client, parcel) || file->large)
        upload_submit(client, parcel);
}

void parcels_hurry(struct client *client)
{
    for (GList *link = client->parcels.files.head; link; link = link->next)
        parcels_close(client, link->data);
    behind_hurry(client);
}

void parcels_tick(struct client *client)
{
    uint64_t now = clock_ms();
    for (GList *link = client->parcels.files.head; link; link = link->next) {
        const struct parcel *parcel = filling(link->data);
        if (parcel && now >= parcel->since_ms + FILL_MS)
            parcels_close(client, link->data);
        else if (parcel)
            jobs_tick_at(client, parcel->since_ms + FILL_MS);
    }
}

static struct parcel *begin_parcel(struct client *client, struct file *file, bool append)
{
    struct parcel *parcel = g_new(struct parcel, 1);
    *parcel = (struct parcel){.file = file_ref(file),
                              .link.data = parcel,
                              .references = 1,
                              .serial = ++client->parcels.last_serial,
                              .append = append,
                              .since_ms = clock_ms(),
                              .runs = g_array_new(FALSE, FALSE, sizeof(struct run))};
    if (!file->parcels.head)
        g_queue_push_tail_link(&client->parcels.files, &file->link);
    g_queue_push_tail_link(&file->parcels, &parcel->link);
    jobs_tick_at(client, parcel->since_ms + FILL_MS);
    return parcel;
}

static size_t most_bytes(const struct client *client)
{
    size_t most = client->credits.terms.tight ? TIGHT_PARCEL_BYTES : PARCEL_BYTES;
    return MIN(most, client->session.chunk_capacity);
}

static void grow(struct client *client, struct parcel *parcel, size_t needed)
{
    if (needed <= parcel->room)
        return;
    size_t room = MAX(MAX(needed, parcel->room * 4), (size_t)SMALLEST_ROOM);
    /* A file that has filled one parcel is likely to fill the next, once it is under way. */
    if (room > most_bytes(client) / 2 || (parcel->file->large && needed >= 65536))
        room = MAX(most_bytes(client), needed);
    parcel->data = g_realloc(parcel->data, room);
    client->parcels.bytes += room - parcel->room;
    parcel->file->parcel_bytes += room - parcel->room;
    parcel->room = room;
}

static void put(struct client *client, struct parcel *parcel, const struct write_request *request,
                size_t length)
{
    GArray *runs = parcel->runs;
    struct run *last = runs->len ? &g_array_index(runs, struct run, runs->len - 1) : NULL;
    uint64_t offset = request->append ? parcel->length : request->offset;
    parcel->mtime = clock_wall();
    parcel->unprivileged |= request->unprivileged;
    if (last && offset >= last->offset && offset + length <= last->offset + last->length) {
        memcpy(parcel->data + last->at + (offset - last->offset), request->data, length);
        return;
    }
    if (last && offset == last->offset + last->length) {
        last->length += (uint32_t)length;
    } else {
        struct run run = {offset, (uint32_t)parcel->length, (uint32_t)length};
        g_array_append_val(runs, run);
    }
    grow(client, parcel, parcel->length + length);
    memcpy(parcel->data + parcel->length, request->data, length);
    parcel->length += length;
    parcel->end = request->append ? 0 : MAX(parcel->end, offset + length);
}

/* One file gets half the buffer, so that a commit that is held up does not stop the others. */
static int await_room(struct client *client, const struct caller *caller, struct file *file)
{
    struct parcels *parcels = &client->parcels;
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0) {
        bool full = parcels->bytes >= client->settings.write_buffer;
        bool greedy = file->parcel_bytes >= client->settings.write_buffer / 2 &&
                      file->parcels.length > (filling(file) ? 1 : 0);
        if (!full && !greedy && parcels->unstored <= parcels->window)
            break;
        if (full)
            parcels_hurry(client);
        else
            behind_hurry(client);
        code = caller_wait(caller, &parcels->room, &client->mutex, &checked_ms);
    }
    return code;
}

int parcels_add(struct client *client, const struct caller *caller, struct handle *handle,
                struct intake *intake)
{
    struct write_request *request = &intake->rest;
    struct file *file = handle->file;
    int code = await_room(client, caller, file);
    if (code == 0)
        code = intake->failure ? intake->failure : handle_error(handle);
    if (code < 0)
        return code;
    size_t most = most_bytes(client);
    struct parcel *parcel = filling(file);
    /* A record stays in one parcel, and so in one commit. */
    if (parcel && (parcel->append != request->append || parcel->length >= most ||
                   (request->append && parcel->length + request->length > most))) {
        parcels_close(client, file);
        parcel = NULL;
    }
    if (!parcel)
        parcel = begin_parcel(client, file, request->append);
    size_t before = parcel->length, taken = MIN(request->length, most - before);
    put(client, parcel, request, taken);
    credit_transfer(client, file->node, before, parcel->length, &intake->payment, &parcel->payment);
    parcel->acknowledged |= !request->sync;
    parcel->over_quota = intake->over_quota;
    intake->serial = parcel->serial;
    request->offset += taken;
    request->data = (const char *)request->data + taken;
    request->length -= taken;
    file->large |= parcel->length == most;
    if (parcel->length == most || parcel->runs->len == PARCEL_RUNS)
        parcels_close(client, file);
    return 0;
}

int parcels_commit(struct client *client, const struct caller *caller, struct file *file)
{
    if (!file->parcels.head)
        return 0;
    uint64_t serial = client->parcels.last_serial, checked_ms = 0;
    int code = 0;
    file_ref(file);
    parcels_close(client, file);
    if (behind_has(client, file->node))
        behind_hurry(client);
    while (code == 0 && file->parcels.head &&
           ((struct parcel *)file->parcels.head->data)->serial <= serial)
        code = caller_wait(caller, &file->progress, &client->mutex, &checked_ms);
    file_unref(client, file);
    return code;
}

int parcels_drain(struct client *client, const struct caller *caller)
{
    g_autoptr(GPtrArray) files = g_ptr_array_new();
    int code = 0;
    parcels_hurry(client);
    for (GList *link = client->parcels.files.head; link; link = link->next)
        g_ptr_array_add(files, file_ref(link->data));
    for (guint i = 0; i < files->len; i++) {
        if (code == 0)
            code = parcels_commit(client, caller, files->pdata[i]);
        file_unref(client, files->pdata[i]);
    }
    return code;
}

bool parcels_leave_behind(struct client *client, struct file *file)
{
    if (!behind_may_change(client, file->node))
        return false;
    parcels_close(client, file);
    return !file->parcels.tail || ((struct parcel *)file->parcels.tail->data)->behind;
}

bool parcels_have_acknowledged(const struct file *file)
{
    for (GList *link = file->parcels.head; link; link = link->next)
        if (((struct parcel *)link->data)->acknowledged)
            return true;
    return false;
}

void parcels_lose(struct client *client, struct file *file, int code)
{
    if (!file->parcels.head)
        return;
    const struct parcel *first = file->parcels.head->data;
    for (GSList *link = file->awaited; link; link = link->next)
        if (((struct intake *)link->data)->serial >= first->serial)
            ((struct intake *)link->data)->failure = loss_error(code);
    if (parcels_have_acknowledged(file)) {
        log_error("writes to inode %" PRIu64 " are lost: %s", file->node->ino, error_name(code));
        client->parcels.losses++;
        file->data_losses++;
        file->data_error = loss_error(code);
        losses_note(&client->losses, file->node->ino, code);
    }
    file_ref(file);
    while (file->parcels.head)
        parcel_finish(client, file->parcels.head->data, false);
    node_distrust(client, file->node);
    behind_note_parcels(client);
    file_unref(client, file);
}

bool parcels_have_appends(const struct node *node)
{
    for (GList *link = node->file ? node->file->parcels.tail : NULL; link; link = link->prev)
        if (((struct parcel *)link->data)->append)
            return true;
    return false;
}

void parcels_overlay_attr(const struct file *file, struct attr *attr)
{
    for (GList *link = file->parcels.head; link; link = link->next) {
        const struct parcel *parcel = link->data;
        attr->size = MAX(attr->size, parcel->end);
        attr->allocated = MIN(attr->allocated + parcel->length, attr->size);
        if (parcel->behind)
            continue; /* the node shows its times already, or those of a later change */
        attr->mtime = parcel->mtime;
        if (clock_compare(parcel->mtime, attr->ctime) > 0)
            attr->ctime = parcel->mtime;
    }
}
