#include "fuse/client/backlog.h"

#include "fuse/client/state.h"

static struct backlog count_backlog(const struct client *client)
{
    struct backlog backlog = {.changes = client->behind.items.length,
                              .losses = client->behind.losses - client->behind.losses_reported};
    if (client->parcels.losses != client->parcels.losses_synced)
        backlog.losses += g_hash_table_size(client->losses.by_ino);
    for (const GList *file = client->parcels.files.head; file; file = file->next) {
        for (const GList *at = ((struct file *)file->data)->parcels.head; at; at = at->next) {
            const struct parcel *parcel = at->data;
            backlog.changes += !parcel->behind;
            backlog.bytes += parcel->length;
        }
    }
    return backlog;
}

int client_store_backlog(struct client *client, const struct caller *caller, struct backlog *left)
{
    client_enter(client);
    int code = parcels_drain(client, caller);
    if (code == 0)
        code = behind_drain(client, caller);
    *left = count_backlog(client);
    return client_leave(client, code);
}
