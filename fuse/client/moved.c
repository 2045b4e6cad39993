#include "fuse/client/directory.h"
#include "fuse/client/state.h"

/* The drop needs the old parent's lock, which the very call that waits for it may hold. */
#define DROP_WAIT_MS 1000

struct old_home {
    uint64_t ino, parent;
    char *name;
};

void moved_note_home(struct home *home, uint64_t parent, const char *name)
{
    home->parent = parent;
    if (g_strcmp0(home->name, name) == 0)
        return;
    g_free(home->name);
    home->name = g_strdup(name);
}

static bool is_elsewhere(const struct home *home, uint64_t parent)
{
    return home->name && home->parent != parent;
}

bool moved_from_elsewhere(struct client *client, uint64_t ino, uint64_t parent)
{
    const struct shown *shown = shown_find(client, ino);
    return shown && (shown->home.drops || is_elsewhere(&shown->home, parent));
}

/* Then the old entry has gone, and a drop would detach what is mounted below the new one. */
static bool has_new_tenant(struct client *client, const struct old_home *old)
{
    const struct node *parent = node_find(client, old->parent);
    uint64_t ino = 0;
    if (!node_is_current(client, parent) || !directory_find(parent->directory, old->name, &ino))
        return false;
    const struct shown *tenant = shown_find(client, ino);
    return tenant && tenant->home.parent == old->parent &&
           g_strcmp0(tenant->home.name, old->name) == 0;
}

static void count_drop(struct client *client, uint64_t ino, bool begins)
{
    struct shown *shown = shown_find(client, ino);
    if (shown && begins)
        shown->home.drops++;
    else if (shown && shown->home.drops)
        shown->home.drops--;
}

static void drop_job(struct client *client, void *argument)
{
    g_autofree struct old_home *old = argument;
    if (!has_new_tenant(client, old)) {
        pthread_mutex_unlock(&client->mutex);
        client->hooks.drop_name(client->hooks.context, old->parent, old->name);
        client_enter(client);
    }
    count_drop(client, old->ino, false);
    count_drop(client, old->parent, false);
    g_free(old->name);
}

void moved_leave_home(struct client *client, const struct caller *caller, uint64_t ino,
                      uint64_t parent)
{
    struct shown *shown = shown_find(client, ino);
    if (shown && is_elsewhere(&shown->home, parent)) {
        struct old_home old = {ino, shown->home.parent, g_steal_pointer(&shown->home.name)};
        count_drop(client, ino, true);
        count_drop(client, old.parent, true);
        jobs_run(client, JOB_NOTIFY, drop_job, g_memdup2(&old, sizeof old));
    }
    uint64_t until_ms = clock_ms() + DROP_WAIT_MS;
    int code = 0;
    while (code == 0 && moved_from_elsewhere(client, ino, parent) && clock_ms() < until_ms)
        code = client_pause(client, &(struct backoff){0}, 0, caller);
}
