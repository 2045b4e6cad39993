#include <string.h>
#include <sys/stat.h>

#include "fuse/client/state.h"

enum {
    /* Dropping a name waits for the directory's lock, which a call of ours may hold while it waits
     * for the other mount. The recall then lasts until the name expires, so these are short. */
    DIRECTORY_NAME_MS = 1000,
    FILE_NAME_MS = 100,
    /* The kernel starts counting only when the calling process runs again. */
    SLACK_MS = 100,
    LATE_MS = 10000, /* the slack, had that process or this one been held up */
    TICK_MS = 10,    /* the coarsest of the kernel's clocks */
    /* For how long after an answer the kernel may still be acting on it. */
    ARRIVAL_MS = 1000,
};

static void shown_free(void *data)
{
    struct shown *shown = data;
    g_free(shown->name);
    g_free(shown->home.name);
    g_free(shown);
}

GHashTable *shown_table_new(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, shown_free);
}

struct shown *shown_find(struct client *client, uint64_t ino)
{
    return g_hash_table_lookup(client->shown, &ino);
}

static struct shown *enter(struct client *client, uint64_t ino)
{
    struct shown *shown = shown_find(client, ino);
    if (!shown) {
        shown = g_new0(struct shown, 1);
        shown->ino = ino;
        g_hash_table_insert(client->shown, &shown->ino, shown);
    }
    shown->times++;
    shown->entered_ms = clock_ms();
    return shown;
}

void shown_enter_root(struct client *client, uint64_t ino)
{
    enter(client, ino);
}

void shown_forget(struct client *client, uint64_t ino, uint64_t times)
{
    struct shown *shown = shown_find(client, ino);
    if (shown && (shown->times -= MIN(times, shown->times)) == 0) {
        g_hash_table_remove(client->shown, &ino);
        struct node *node = node_find(client, ino);
        if (node)
            node_evict(client, node);
    }
}

void client_forget(struct client *client, uint64_t ino, uint64_t times)
{
    client_enter(client);
    shown_forget(client, ino, times);
    client_leave(client, 0);
}

/* How long the layer above may cache what `lease` covers. */
static uint64_t lease_ms(const struct client *client, const struct node *node, uint32_t lease)
{
    uint64_t left_ms = session_trust_ms(client);
    return (node->lease & lease) && left_ms > 2 * (uint64_t)SLACK_MS ? left_ms / 2 : 0;
}

void shown_describe(struct client *client, const struct node *node, struct client_stat *stat)
{
    *stat = (struct client_stat){.attr = node->attr};
    if (node->file)
        parcels_overlay_attr(node->file, &stat->attr);
    growth_tell(client, node, &stat->attr);
}

void shown_attr(struct client *client, const struct node *node, struct client_stat *stat)
{
    struct shown *shown = shown_find(client, node->ino);
    shown_describe(client, node, stat);
    if (!shown || shown->acl_unleased || (node->file && node->file->parcels.head) ||
        stat->attr.size != node->attr.size)
        return;
    /* The kernel ignores attributes that cross with a drop, and goes on with its old size. What it
     * does not cache need not be dropped. */
    if (S_ISREG(node->attr.mode) && clock_ms() < node->shared_until_ms)
        return;
    stat->attr_ms = lease_ms(client, node, LEASE_READ);
    if (!stat->attr_ms)
        return;
    shown->attr_until_ms = clock_awake_ms() + session_trust_ms(client);
    shown->attr_changes++;
}

bool shown_has_attr(const struct shown *shown)
{
    return shown && shown->attr_until_ms > clock_awake_ms();
}

static void set_name(struct shown *shown, uint64_t parent, const char *name)
{
    g_free(shown->name);
    shown->parent = parent;
    shown->name = g_strdup(name);
}

void shown_enter(struct client *client, const struct node *node, uint64_t parent, const char *name,
                 struct client_stat *stat)
{
    struct shown *shown = enter(client, node->ino);
    shown->acl_unleased = false; /* looking a name up again drops the ACLs */
    shown_attr(client, node, stat);

    uint64_t most_ms = DIRECTORY_NAME_MS;
    if (S_ISDIR(node->attr.mode))
        moved_note_home(&shown->home, parent, name);
    else
        most_ms = node_is_current(client, node_find(client, parent)) ? FILE_NAME_MS : 0;
    stat->name_ms = MIN(most_ms, lease_ms(client, node, LEASE_NAME));
    if (!stat->name_ms)
        return;
    bool same = shown->name && shown->parent == parent && strcmp(shown->name, name) == 0;
    if (!same)
        set_name(shown, parent, shown->name_until_ms > shown->entered_ms ? NULL : name);
    shown->name_until_ms = MAX(shown->name_until_ms, shown->entered_ms + stat->name_ms + SLACK_MS);
    shown->name_changes++;
}

/* A call that has returned has begun its count, so this bound needs no guess. Directories keep the
 * guess, because dropping one's name detaches whatever is mounted below it. */
void shown_doubt_name(struct client *client, const struct node *node)
{
    struct shown *shown = shown_find(client, node->ino);
    uint64_t now = clock_ms();
    if (shown && shown->name_until_ms && !S_ISDIR(node->attr.mode) &&
        now < shown->entered_ms + LATE_MS)
        shown->name_until_ms = MAX(shown->name_until_ms, now + FILE_NAME_MS + 2 * TICK_MS);
}

void shown_rename(struct client *client, uint64_t ino, uint64_t parent, const char *name)
{
    struct shown *shown = shown_find(client, ino);
    const struct node *node = node_find(client, ino);
    if (shown && shown->home.name)
        moved_note_home(&shown->home, parent, name);
    if (!shown || !shown->name)
        return;
    bool only_name = node && (S_ISDIR(node->attr.mode) || node->attr.nlink == 1);
    set_name(shown, parent, only_name ? name : NULL);
    shown->name_changes++; /* a drop of the old name that is under way proves nothing */
}

bool shown_drop_attr(struct client *client, uint64_t ino)
{
    struct shown *shown = shown_find(client, ino);
    if (!shown)
        return true;
    if (!shrink_begin_drop(client, ino))
        return false;
    uint32_t changes = shown->attr_changes;
    pthread_mutex_unlock(&client->mutex);
    int code = client->hooks.drop_attr(client->hooks.context, ino);
    client_enter(client);
    shrink_end_drop(client, ino);
    shown = shown_find(client, ino);
    if (!shown)
        return true;
    /* Unknown above: either it is being forgotten, or our answer has yet to arrive there. */
    if (code == -ENOENT && clock_ms() < shown->entered_ms + ARRIVAL_MS)
        return false;
    if (shown->attr_changes == changes)
        shown->attr_until_ms = 0;
    return true;
}

static void drop_name(struct client *client, void *argument)
{
    g_autofree uint64_t *ino = argument;
    struct shown *shown = shown_find(client, *ino);
    if (!shown || !shown->name)
        return;
    g_autofree char *name = g_strdup(shown->name);
    uint64_t parent = shown->parent;
    uint32_t changes = shown->name_changes;
    pthread_mutex_unlock(&client->mutex);
    client->hooks.drop_name(client->hooks.context, parent, name);
    client_enter(client);
    shown = shown_find(client, *ino);
    if (shown && shown->name_changes == changes)
        shown->name_until_ms = 0;
    recalls_tick(client);
}

void shown_drop_name(struct client *client, uint64_t ino)
{
    const struct shown *shown = shown_find(client, ino);
    if (shown && shown->name && shown->name_until_ms > clock_ms())
        jobs_run(client, JOB_NOTIFY, drop_name, g_memdup2(&ino, sizeof ino));
}

bool shown_abandon(struct client *client, uint64_t ino)
{
    struct shown *shown = shown_find(client, ino);
    if (shown && !shown->abandoned && clock_ms() < shown->entered_ms + ARRIVAL_MS + FILE_NAME_MS)
        return false;
    if (shown)
        shown->abandoned = true;
    return true;
}

void shown_retract(struct client *client, uint64_t ino)
{
    if (--shown_find(client, ino)->times == 0)
        g_hash_table_remove(client->shown, &ino);
}
