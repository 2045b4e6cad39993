/* The life of a client. */
#include <inttypes.h>
#include <sys/stat.h>

#include "fuse/client/state.h"

static bool is_stopping(void *context)
{
    return atomic_load(&((struct client *)context)->stopping);
}

static int find_root(struct client *client, const char *path, const struct caller *caller,
                     uint64_t *root, struct error *error)
{
    SCOPED_ARENA(arena);
    struct view view;
    struct master_call call = {.route = route_resolve(),
                               .request = &(struct resolve_request){.path = path},
                               .reply = &view,
                               .arena = &arena};
    int code = master_link_call(client->link, &call, caller, error);
    if (code < 0)
        return code;
    if (!view.inodes_count || !S_ISDIR(view.inodes[0].attr.mode))
        return error_set(error, -ENOTDIR, "%s is not a directory", path);
    *root = view.inodes[0].attr.ino;
    return 0;
}

static void destroy(struct client *client)
{
    pieces_free(client);
    copies_free(client);
    grants_free(client);
    behind_free(client);
    uploads_free(client);
    recalls_free(client);
    nodes_free(client);
    session_free(client);
    if (client->link)
        master_link_free(client->link);
    http_client_free(client->http);
    g_free(client);
}

int client_new(const struct client_settings *settings, const struct client_hooks *hooks,
               const char *path, const struct caller *caller, struct client **result,
               uint64_t *root, struct error *error)
{
    struct client *client = g_new0(struct client, 1);
    client->settings = *settings;
    client->hooks = *hooks;
    client->http = http_client_new();
    client->background = (struct caller){.gone = is_stopping, .context = client};
    pthread_mutex_init(&client->mutex, NULL);
    session_init(client);
    nodes_init(client);
    recalls_init(client);
    parcels_init(client);
    behind_init(client);
    copies_init(client);
    pieces_init(client);

    int code = master_link_new(client->http, settings->masters, &client->link, error);
    const struct keyring_wish wish = {
        .given = settings->credentials, .path = path, .session = true};
    if (code == 0)
        code = master_link_use_credentials(client->link, &wish, error);
    if (code == 0)
        code = find_root(client, path, caller, root, error);
    client_enter(client);
    if (code == 0)
        code = session_start(client, caller, error);
    if (code == 0)
        jobs_start(client);
    /* The mount's first call is about its root, and must not fail on the shorter timeout. */
    if (code == 0 && settings->soft) {
        struct node *node = node_pin(client, *root);
        view_refresh(client, caller, node);
        node_unpin(client, node);
    }
    client_leave(client, 0);
    if (code < 0)
        destroy(client);
    else
        *result = client;
    return code;
}

int client_free(struct client *client, const struct caller *caller, struct error *error)
{
    client_enter(client);
    uint64_t losses = client->parcels.losses;
    int code = parcels_drain(client, caller);
    if (code == 0)
        code = behind_sync(client, caller, &client->behind.losses_reported, 0);
    if (code == 0 && client->parcels.losses != losses)
        code = -EIO;
    if (code < 0)
        error_set(error, code, "changes could not be stored before the mount ended: %s",
                  g_strerror(error_to_errno(code)));
    atomic_store(&client->stopping, true);
    session_stop(client);
    jobs_stop(client);
    locks_abandon(client);
    behind_abandon(client, -EIO);
    files_abandon(client);
    pthread_mutex_unlock(&client->mutex);
    while (client->listings.head)
        client_listing_close(client, client->listings.head->data);
    destroy(client);
    return code;
}

void client_count(struct client *client, struct client_counters *counters)
{
    client_enter(client);
    *counters = client->counters;
    counters->cluster = client->session.cluster;
    counters->session = client->session.id;
    counters->cached_inodes = g_hash_table_size(client->nodes.table);
    counters->cached_bytes = client->nodes.bytes;
    counters->data_bytes = client->pieces.bytes;
    counters->buffered_bytes = client->parcels.bytes;
    counters->losses = client->parcels.losses + client->behind.losses;
    counters->connected = client->session.id != 0 && session_trust_ms(client) > 0;
    client_leave(client, 0);
}

struct warrant client_warrant(struct client *client)
{
    client_enter(client);
    struct warrant warrant = client->session.warrant;
    client_leave(client, 0);
    return warrant;
}

int client_statfs(struct client *client, const struct caller *caller, uint64_t ino,
                  struct space *space)
{
    SCOPED_ARENA(arena);
    struct master_call call = {.route = route_statfs(),
                               .request = &(struct view_request){.ino = ino},
                               .reply = space,
                               .arena = &arena};
    client_enter(client);
    return client_leave(client, session_call(client, caller, &call));
}
