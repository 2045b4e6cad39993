#include "fuse/client/state.h"

enum {
    LINGER_MS = 100, /* a change waits this long for others */
    BATCH_ITEMS = 1024,
    BATCH_EXTENTS = 32768,
    MOST_ITEMS = 4 * BATCH_ITEMS,
    MOST_EXTENTS = 65536, /* of a file; the queue needs them all, and inserting gets slow */
    SHARING_MS = 1000,
};

struct item {
    GList link;
    uint64_t position, session, queued_ms;
    struct node *nodes[BEHIND_NODES]; /* pinned */
    struct parcel *parcel;            /* to commit; or else */
    GString *op;                      /* packed */
    struct timespec time;             /* of the commit */
};

void behind_init(struct client *client)
{
    pthread_cond_init(&client->behind.progress, NULL);
}

void behind_free(struct client *client)
{
    pthread_cond_destroy(&client->behind.progress);
}

bool behind_has(const struct client *client, const struct node *node)
{
    return node->queued_until > client->behind.done;
}

bool behind_may_change(const struct client *client, const struct node *node)
{
    return node_is_current(client, node) && (node->lease & LEASE_EXCLUSIVE);
}

void behind_note_sharing(struct node *node)
{
    node->shared_until_ms = clock_ms() + SHARING_MS;
}

static void send_job(struct client *client, void *unused);

static bool is_due(const struct client *client)
{
    const struct behind *behind = &client->behind;
    const struct item *first = behind->items.head ? behind->items.head->data : NULL;
    return first && (behind->wanted > behind->done || behind->items.length >= BATCH_ITEMS ||
                     clock_ms() >= first->queued_ms + LINGER_MS);
}

void behind_tick(struct client *client)
{
    struct behind *behind = &client->behind;
    if (behind->sending || !behind->items.head)
        return;
    behind->sending = is_due(client);
    if (behind->sending)
        jobs_run(client, JOB_CHORE, send_job, NULL);
    else
        jobs_tick_at(client, ((struct item *)behind->items.head->data)->queued_ms + LINGER_MS);
}

void behind_hurry(struct client *client)
{
    client->behind.wanted = client->behind.last;
    behind_tick(client);
}

static struct item *add_item(struct client *client, struct node *const nodes[BEHIND_NODES])
{
    struct behind *behind = &client->behind;
    struct item *item = g_new(struct item, 1);
    *item = (struct item){.link.data = item,
                          .position = ++behind->last,
                          .session = client->session.id,
                          .queued_ms = clock_ms()};
    for (size_t i = 0; i < BEHIND_NODES; i++) {
        struct node *node = nodes[i];
        if (!node || node->queued_until == item->position)
            continue;
        item->nodes[i] = node_pin(client, node->ino);
        node->queued_until = item->position;
        node->attr.version++;
    }
    g_queue_push_tail_link(&behind->items, &item->link);
    behind_tick(client);
    return item;
}

void behind_add(struct client *client, const struct op *op, struct node *const nodes[BEHIND_NODES])
{
    GString *packed = g_string_new(NULL);
    schema_pack(op_schema(), op, packed);
    add_item(client, nodes)->op = packed;
}

bool behind_take_parcel(struct client *client, struct parcel *parcel)
{
    struct node *node = parcel->file->node;
    const struct parcel *before = parcel->link.prev ? parcel->link.prev->data : NULL;
    struct attr *attr = &node->attr;
    /* Here we work out what the master will. That takes all the extents, and no privilege to drop.
     */
    if (!behind_may_change(client, node) || !parcel->acknowledged || parcel->append ||
        (before && !before->behind) || parcel->file->committing || attr->xattr_count ||
        (attr->mode & 06000) || node->extents.count > MOST_EXTENTS ||
        !extent_map_is_whole(&node->extents))
        return false;
    parcel->behind = true;
    attr->size = MAX(attr->size, parcel->end);
    attr->mtime = parcel->mtime;
    if (clock_compare(parcel->mtime, attr->ctime) > 0)
        attr->ctime = parcel->mtime;
    attr->data_version++;
    struct item *item = add_item(client, (struct node *[BEHIND_NODES]){node});
    item->parcel = parcel_ref(parcel);
    item->time = attr->ctime;
    if (parcel->file->large)
        behind_hurry(client);
    return true;
}

void behind_note_parcels(struct client *client)
{
    if (client->behind.sending)
        pthread_cond_broadcast(&client->behind.progress);
}

static void remove_first(struct client *client)
{
    struct item *item = g_queue_pop_head_link(&client->behind.items)->data;
    client->behind.done = item->position;
    if (item->parcel) {
        struct file *file = file_ref(item->parcel->file);
        parcel_finish(client, item->parcel, true);
        parcel_unref(client, item->parcel);
        if (commit_claim(file))
            jobs_run(client, JOB_COMMIT, commit_job, file);
        file_unref(client, file);
    }
    for (size_t i = 0; i < BEHIND_NODES; i++) {
        if (!item->nodes[i])
            continue;
        item->nodes[i]->installed_at = ++client->nodes.clock;
        node_unpin(client, item->nodes[i]);
    }
    if (item->op)
        g_string_free(item->op, TRUE);
    g_free(item);
}

/* The node shows a change that the master will never have. */
static void disown(struct client *client, struct node *node, int code)
{
    losses_note(&client->losses, node->ino, code);
    node->attr.version = 0;
    node_drop_names(node);
    extent_map_clear(&node->extents);
    node_account(client, node);
    node_distrust(client, node);
    if (node->file)
        parcels_lose(client, node->file, code);
}

void behind_abandon(struct client *client, int code)
{
    struct behind *behind = &client->behind;
    if (!behind->items.head)
        return;
    log_error("%u changes that were applied ahead of the master are lost: %s", behind->items.length,
              error_name(code));
    behind->losses++;
    behind->error = loss_error(code);
    recall_everything(client);
    while (behind->items.head) {
        const struct item *item = behind->items.head->data;
        for (size_t i = 0; i < BEHIND_NODES; i++)
            if (item->nodes[i])
                disown(client, item->nodes[i], code);
        remove_first(client);
    }
    pthread_cond_broadcast(&behind->progress);
}

/* All at once, so that they share appends. */
static void upload_held(struct client *client)
{
    size_t count = 0;
    for (GList *link = client->behind.items.head; link && count++ < BATCH_ITEMS;
         link = link->next) {
        struct parcel *parcel = ((struct item *)link->data)->parcel;
        if (parcel && !parcel->finished && parcel->state == PARCEL_HELD)
            upload_submit(client, parcel);
    }
}

/* The first parcel of a batch is worth waiting for; the batch ends before any later one that is not
 * stored yet. Returns an error if that first one is lost. */
static int await_first_parcel(struct client *client)
{
    const struct item *first = g_queue_peek_head(&client->behind.items);
    uint64_t checked_ms = 0;
    const struct parcel *parcel = NULL;
    size_t count = 0;
    for (GList *link = client->behind.items.head; link && !parcel && count++ < BATCH_ITEMS;
         link = link->next)
        parcel = ((struct item *)link->data)->parcel;
    int code = 0;
    /* Storing it needs a session, and a new one may be waiting for this queue to empty. */
    while (code == 0 && parcel && !parcel->finished && parcel->state != PARCEL_STORED &&
           first->session == client->session.id)
        code =
            caller_wait(&client->background, &client->behind.progress, &client->mutex, &checked_ms);
    parcel = first->parcel;
    return code == 0 && parcel && parcel->finished ? parcel->file->data_error : code;
}

static void build_batch(struct client *client, struct change *change, struct arena *arena)
{
    size_t extents = 0;
    change->session = ((struct item *)client->behind.items.head->data)->session;
    for (GList *link = client->behind.items.head; link; link = link->next) {
        const struct item *item = link->data;
        if (change->ops_count == BATCH_ITEMS || extents > BATCH_EXTENTS ||
            item->session != change->session ||
            (item->parcel && item->parcel->state != PARCEL_STORED))
            break;
        struct op *op = ARENA_PUSH(arena, change->ops);
        if (item->op) {
            struct bytes packed = {(const uint8_t *)item->op->str, item->op->len};
            INVARIANT(schema_unpack(op_schema(), packed, arena, op) == 0);
            continue;
        }
        *op = (struct op){.time = item->time, .commit = ARENA_NEW(arena, struct op_commit, 1)};
        parcel_describe(item->parcel, op->commit, arena);
        extents += op->commit->extents_count;
    }
}

static void take_commit(struct client *client, struct node *node, const struct op_commit *commit)
{
    for (size_t i = 0; i < commit->extents_count; i++)
        extent_map_put(&node->extents, &commit->extents[i]);
    node->attr.allocated = extent_map_allocated(&node->extents);
    node_account(client, node);
    copies_learn_extents(client, commit);
}

static void upload_sealed_again(struct client *client, uint64_t chunk)
{
    for (GList *link = client->behind.items.head; link; link = link->next) {
        struct parcel *parcel = ((struct item *)link->data)->parcel;
        if (parcel && parcel->state == PARCEL_STORED && parcel->chunk->id == chunk)
            upload_again(client, parcel);
    }
}

static int send_batch(struct client *client)
{
    SCOPED_ARENA(arena);
    struct change change = {.behind = true};
    build_batch(client, &change, &arena);
    int code = change_send(client, &client->background, &change, &arena);
    for (size_t i = 0; code == 0 && i < change.ops_count; i++) {
        const struct item *item = client->behind.items.head->data;
        code = change.reply.results[i].error;
        if (code == -E_SEALED) {
            upload_sealed_again(client, item->parcel->chunk->id);
            return 0;
        }
        if (code == 0 && item->parcel)
            take_commit(client, item->nodes[0], change.ops[i].commit);
        if (code == 0)
            remove_first(client);
    }
    return code;
}

static void send_job(struct client *client, void *unused)
{
    (void)unused;
    while (is_due(client)) {
        upload_held(client);
        int code = await_first_parcel(client);
        if (code == 0)
            code = send_batch(client);
        if (code < 0)
            behind_abandon(client, code);
        pthread_cond_broadcast(&client->behind.progress);
        credit_advance(client);
        recalls_tick(client);
    }
    client->behind.sending = false;
    behind_tick(client);
}

int behind_await(struct client *client, const struct caller *caller, uint64_t position)
{
    struct behind *behind = &client->behind;
    uint64_t checked_ms = 0;
    int code = 0;
    if (behind->done >= position)
        return 0;
    behind->wanted = MAX(behind->wanted, position);
    behind_tick(client);
    while (code == 0 && behind->done < position)
        code = caller_wait(caller, &behind->progress, &client->mutex, &checked_ms);
    return code;
}

int behind_drain(struct client *client, const struct caller *caller)
{
    return behind_await(client, caller, client->behind.last);
}

int behind_await_room(struct client *client, const struct caller *caller)
{
    const struct behind *behind = &client->behind;
    return behind->items.length < MOST_ITEMS ? 0 : behind_await(client, caller, behind->done + 1);
}

uint64_t behind_losses_seen(const struct client *client)
{
    return client->behind.losses_reported;
}

int behind_sync(struct client *client, const struct caller *caller, uint64_t *seen, uint64_t ino)
{
    struct behind *behind = &client->behind;
    int code = behind_drain(client, caller);
    if (code < 0)
        return code;
    code = losses_report(&client->losses, ino);
    if (code == 0 && *seen != behind->losses)
        code = behind->error;
    *seen = behind->losses_reported = behind->losses;
    return code;
}
