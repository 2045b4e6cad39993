/* The life of a client, and the events that pass up from one part to others. */
#include "fuse/client/client.h"

#include <sys/stat.h>

#include "fuse/client/chunks/chunks.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/internal.h"
#include "fuse/client/meta/meta.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/recall.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/outer_cache.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/atimes.h"
#include "fuse/client/write/writer.h"

static void on_session_ended(void *context)
{
    struct client *client = context;
    recall_everything(client->meta);
    writer_end_session(client->writer);
    locks_end_session(client->locks);
}

static void on_leases_in_doubt(void *context)
{
    struct client *client = context;
    recall_everything(client->meta);
}

static void on_position_wanted(void *context, uint64_t position)
{
    struct client *client = context;
    writer_want_position(client->writer, position);
}

static void on_tick(void *context, const struct caller *caller)
{
    struct client *client = context;
    session_tick(client->session);
    writer_tick(client->writer);
    locks_tick(client->locks);
    nodes_trim(client->meta);
    recalls_tick(client->meta, caller);
}

void client_stir(struct client *client)
{
    client_enter(client);
    recalls_tick(client->meta, core_background(client->core));
    client_leave(client, 0);
}

static struct client *assemble(const struct client_settings *settings,
                               const struct client_hooks *hooks)
{
    struct client *client = g_new0(struct client, 1);
    const struct client_listener listener = {.context = client,
                                             .session_ended = on_session_ended,
                                             .leases_in_doubt = on_leases_in_doubt,
                                             .position_wanted = on_position_wanted,
                                             .tick = on_tick};
    struct core *core = client->core = core_new(settings, hooks, &listener);
    client->session = session_new(core);
    client->chunks = chunks_new(core, client->session);
    client->meta = meta_new(core, client->session, client->chunks);
    client->writer = writer_new(core, client->session, client->chunks, client->meta);
    client->reader = reader_new(core, client->chunks, client->meta, client->writer);
    client->locks = locks_new(core, client->session, client->meta, client->writer);
    poller_init(&client->poller);
    return client;
}

static void destroy(struct client *client)
{
    g_clear_pointer(&client->inheritance.memos, g_ptr_array_unref);
    poller_free(&client->poller);
    locks_free(client->locks);
    reader_free(client->reader);
    writer_free(client->writer);
    meta_free(client->meta);
    chunks_free(client->chunks);
    session_free(client->session);
    core_free(client->core);
    g_free(client);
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
    int code = master_link_call(client->core->link, &call, caller, error);
    if (code < 0)
        return code;
    if (!view.inodes_count || !S_ISDIR(view.inodes[0].attr.mode))
        return error_set(error, -ENOTDIR, "%s is not a directory", path);
    *root = view.inodes[0].attr.ino;
    return 0;
}

int client_assemble(const struct client_settings *settings, const struct client_hooks *hooks,
                    const char *path, struct client **result, struct error *error)
{
    struct client *client = assemble(settings, hooks);
    int code = master_link_new(client->core->http, settings->masters, &client->core->link, error);
    const struct keyring_wish wish = {
        .given = settings->credentials, .path = path, .session = true};
    if (code == 0)
        code = master_link_use_credentials(client->core->link, &wish, error);
    if (code < 0)
        destroy(client);
    else
        *result = client;
    return code;
}

int client_new(const struct client_settings *settings, const struct client_hooks *hooks,
               const char *path, const struct caller *caller, struct client **result,
               uint64_t *root, struct error *error)
{
    struct client *client;
    int code = client_assemble(settings, hooks, path, &client, error);
    if (code < 0)
        return code;
    code = find_root(client, path, caller, root, error);
    client_enter(client);
    if (code == 0)
        code = poller_start(client, caller, error);
    if (code == 0)
        jobs_start(client->core);
    /* The mount's first call is about its root, and must not fail on the shorter timeout. */
    if (code == 0 && settings->soft) {
        struct node *node = node_pin(client->meta, *root);
        view_refresh(client->meta, caller, node);
        node_unpin(client->meta, node);
    }
    uint64_t cluster = session_cluster(client->session);
    client_leave(client, 0);
    if (code < 0) {
        destroy(client);
        return code;
    }
    chunks_open_disk_cache(client->chunks, cluster);
    *result = client;
    return 0;
}

int client_free(struct client *client, const struct caller *caller, struct error *error)
{
    client_enter(client);
    int code = writer_sync_last(client->writer, caller);
    if (code < 0)
        error_set(error, code, "changes could not be stored before the mount ended: %s",
                  g_strerror(error_to_errno(code)));
    atimes_flush(client->writer, caller);
    core_begin_stopping(client->core);
    poller_stop(client, caller);
    jobs_stop(client->core, caller);
    locks_abandon(client->locks, caller);
    writer_abandon(client->writer);
    while (client->handles.head)
        handle_close(client, client->handles.head->data);
    core_leave(client->core);
    while (client->listings.head)
        client_listing_close(client, client->listings.head->data);
    destroy(client);
    return code;
}

void client_count(struct client *client, struct client_counters *counters)
{
    client_enter(client);
    *counters = client->core->counters;
    counters->cluster = session_cluster(client->session);
    counters->session = session_id(client->session);
    counters->term = session_term(client->session);
    chunks_count(client->chunks, counters);
    meta_count(client->meta, counters);
    writer_count(client->writer, counters);
    counters->connected = session_id(client->session) != 0 && session_trust_ms(client->session) > 0;
    client_leave(client, 0);
}

int client_report(struct client *client, const struct caller *caller,
                  const struct mount_report *report)
{
    SCOPED_ARENA(arena);
    struct error error;
    const struct master_call call = {route_mount_report(), report, &(struct nothing){0}, &arena, 0};
    return master_link_try(client->core->link, &call, caller, &error);
}

struct warrant client_warrant(struct client *client)
{
    client_enter(client);
    struct warrant warrant = *session_warrant(client->session);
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
    return client_leave(client, session_call(client->session, caller, &call));
}
