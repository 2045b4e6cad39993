#include "fuse/cli/transfer/crew.h"

#include <fcntl.h>
#include <unistd.h>

#include "common/env/pool.h"
#include "fuse/cli/base/via_mount.h"
#include "fuse/mount/mount_table.h"

enum {
    THREADS = 32,
    CAPACITY = 2 * THREADS,
    /* Four at once: each keeps several servers busy, and needs its share of the buffers. */
    LARGE_WEIGHT = 15,
    LARGE_BYTES = 2 << 20,
    DEPTH_MAX = 2048,
};

struct crew {
    struct pool *pool;
    pthread_mutex_t mutex;
    pthread_cond_t lighter;
    unsigned load; /* the weights of the items that are submitted and not finished */
};

static void work(void *data, void *context)
{
    struct crew *crew = context;
    unsigned weight = ((struct item *)data)->weight;
    item_release(data);
    pthread_mutex_lock(&crew->mutex);
    crew->load -= weight;
    pthread_cond_signal(&crew->lighter);
    pthread_mutex_unlock(&crew->mutex);
}

struct crew *crew_new(void)
{
    struct crew *crew = g_new(struct crew, 1);
    *crew = (struct crew){.mutex = PTHREAD_MUTEX_INITIALIZER, .lighter = PTHREAD_COND_INITIALIZER};
    crew->pool = pool_new(work, crew, (struct pool_size){.usual = THREADS});
    return crew;
}

void crew_free(struct crew *crew)
{
    pool_free(crew->pool);
    g_free(crew);
}

static void take_room(struct crew *crew, unsigned needed, unsigned taken)
{
    pthread_mutex_lock(&crew->mutex);
    while (crew->load + needed > CAPACITY)
        pthread_cond_wait(&crew->lighter, &crew->mutex);
    crew->load += taken;
    pthread_mutex_unlock(&crew->mutex);
}

void crew_submit(struct item *item, uint64_t bytes)
{
    struct crew *crew = item->transfer->crew;
    item->weight = bytes >= LARGE_BYTES ? LARGE_WEIGHT : 1;
    take_room(crew, item->weight, item->weight);
    pool_push(crew->pool, item);
}

void crew_wait(struct crew *crew)
{
    take_room(crew, CAPACITY, 0);
}

/* Takes over a reference to `parent`. */
static struct item *new_item(const struct item *model, struct item *parent)
{
    struct item *item = g_new(struct item, 1);
    *item = (struct item){.transfer = model->transfer,
                          .parent = parent,
                          .depth = parent ? parent->depth + 1 : 0,
                          .fd = -1,
                          .verb = model->verb,
                          .from_local = model->from_local,
                          .references = 1};
    return item;
}

struct item *item_new_top(const struct item *model, const struct attr *directory, int fd)
{
    struct item *parent = new_item(model, NULL);
    parent->attr = *directory;
    parent->fd = fd;
    struct item *item = new_item(model, parent);
    item->remote_name = g_strdup(model->remote_name);
    item->local_name = g_strdup(model->local_name);
    item->remote_path = g_strdup(model->remote_path);
    item->local_path = g_strdup(model->local_path);
    item->attr = model->attr;
    return item;
}

static char *join(const char *path, const char *name)
{
    return path ? g_strconcat(path, g_str_has_suffix(path, "/") ? "" : "/", name, NULL) : NULL;
}

struct item *item_new_child(struct item *parent, const char *name)
{
    parent->references++;
    struct item *item = new_item(parent, parent);
    item->remote_name = g_strdup(name);
    item->local_name = g_strdup(name);
    item->remote_path = join(parent->remote_path, name);
    item->local_path = join(parent->local_path, name);
    return item;
}

void item_report(struct item *item, int code, const struct error *error)
{
    for (struct item *at = item; code < 0 && at; at = at->parent)
        at->incomplete = true;
    if (!item->local_path)
        transfer_report(item->transfer, code, error, "cannot %s %s", item->verb, item->remote_path);
    else
        transfer_report(item->transfer, code, error, "cannot %s %s to %s", item->verb,
                        item->from_local ? item->local_path : item->remote_path,
                        item->from_local ? item->remote_path : item->local_path);
}

void item_release(struct item *item)
{
    while (item && --item->references == 0) {
        struct error error = {0};
        if (item->finish && !transfer_is_stopping(item->transfer))
            item_report(item, item->finish(item, &error), &error);
        if (item->entered)
            client_forget(item->transfer->client, item->attr.ino);
        if (item->fd >= 0)
            close(item->fd);
        struct item *parent = item->parent;
        g_free(item->remote_name);
        g_free(item->local_name);
        g_free(item->remote_path);
        g_free(item->local_path);
        g_free(item);
        item = parent;
    }
}

int item_check_depth(const struct item *item, struct error *error)
{
    return item->depth <= DEPTH_MAX
               ? 0
               : error_set(error, -ELOOP,
                           "it is over %d levels deep; name a directory further down", DEPTH_MAX);
}

bool item_is_same_directory(const struct item *local, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct mount_table mounts;
    uint64_t its = 0;
    return local->status.st_ino == ino && mount_table_read(&arena, &mounts, NULL) == 0 &&
           mount_table_of(&mounts, local->status.st_dev) && via_mount_inode_of(local->fd, &its) &&
           its == ino;
}

const struct item *item_top(const struct item *item)
{
    while (item->depth > 1)
        item = item->parent;
    return item;
}
