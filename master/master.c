#include "master/master.h"

#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/api/api.h"
#include "master/api/cluster/admin.h"
#include "master/api/cluster/backups.h"
#include "master/api/cluster/export.h"
#include "master/api/cluster/fsck_routes.h"
#include "master/api/cluster/heartbeats.h"
#include "master/api/cluster/master_routes.h"
#include "master/api/cluster/member_routes.h"
#include "master/api/cluster/status.h"
#include "master/api/commands/commands.h"
#include "master/api/commands/policy_routes.h"
#include "master/api/security/certificate_routes.h"
#include "master/api/security/key_routes.h"
#include "master/api/security/token_routes.h"
#include "master/auth/issuer.h"
#include "master/auth/keys.h"
#include "master/chunks/cluster/cluster.h"
#include "master/commit/committer.h"
#include "master/leases/sessions.h"
#include "master/log/etcd/peers.h"
#include "master/log/journal.h"
#include "master/tasks/chunk_tasks.h"
#include "master/tasks/reaper.h"
#include "master/tasks/retention.h"

/* A new cluster's root belongs to whoever started it, so that an ordinary user can write there. */
static int adopt_root(struct api *api, struct error *error)
{
    SCOPED_ARENA(arena);
    struct timespec now = clock_wall();
    struct op_setattr setattr = {
        .ino = ROOT_INO,
        .set = SET_UID | SET_GID | SET_ATIME | SET_MTIME,
        .uid = geteuid(),
        .gid = getegid(),
        .atime = now,
        .mtime = now,
    };
    return committer_apply(api->committer, &(struct op){.setattr = &setattr}, &arena, NULL, error);
}

static int found_keys(struct api *api, struct error *error)
{
    SCOPED_ARENA(arena);
    struct op_found_keys op;
    int code = keys_read(api->store, &arena, &op.keys, error);
    if (code != -ENOKEY)
        return code;
    code = keys_make(api->cluster_id, &arena, &op.keys, error);
    return code < 0 ? code
                    : committer_apply(api->committer, &(struct op){.found_keys = &op}, &arena, NULL,
                                      error);
}

/* Before the metalog opens, so that the old keys never seal a frame that holds the new ones. */
static int replace_keys(struct api *api, struct error *error)
{
    SCOPED_ARENA(arena);
    struct keys_row former, keys;
    int code = keys_read(api->store, &arena, &former, error);
    if (code < 0 || !former.wanted)
        return code;
    code = keys_make_next(api->cluster_id, &former, &arena, &keys, error);
    cluster_waive_position(api->cluster, true);
    if (code == 0)
        code = committer_apply(api->committer,
                               &(struct op){.change_keys = &(struct op_change_keys){.keys = &keys}},
                               &arena, NULL, error);
    cluster_waive_position(api->cluster, false);
    if (code == 0)
        log_info("the cluster has new keys; the old ones are valid until `gfsfs keys --finish`");
    else
        log_error("cannot replace the keys until the next start: %s", error->message);
    return 0;
}

static int open_issuer(struct api *api, uint64_t grant_time_ms, struct error *error)
{
    SCOPED_ARENA(arena);
    struct keys_row keys;
    int code = keys_read(api->store, &arena, &keys, error);
    if (code < 0)
        return code;
    api->issuer = issuer_new(&keys, api->term, grant_time_ms);
    api->keys = keys.number;
    api->keys_stage = keys_stage(&keys);
    return 0;
}

int master_open(const char *path, uint64_t cluster_id, const struct master_settings *settings,
                struct master **master, struct error *error)
{
    struct store *store = NULL;
    int code = store_open(path, cluster_id, &store, error);
    if (code == 0)
        code = master_open_term(store, cluster_id, settings, NULL, master, error);
    if (code == 0)
        (*master)->owns_store = true;
    else
        store_close(store);
    return code;
}

/* From the bottom up. */
static int open_layers(struct master *master, const struct master_settings *settings,
                       struct leadership *leadership, struct error *error)
{
    struct api *api = &master->api;
    int code = journal_open(api->store, settings->store_reserve, leadership, &api->journal, error);
    if (code == 0)
        code = sessions_load(api->store, api->term, &api->sessions, error);
    if (code == 0)
        code = cluster_open(api->store, api->journal, &settings->cluster, &api->cluster, error);
    if (code < 0)
        return code;
    sessions_limit_leases(api->sessions, settings->max_leases);
    api->members = members_new(api_session_exists, api);
    api->disk_orders = disk_orders_new();
    api->waiting = waiting_start(api->sessions);
    api->committer = committer_new(api->journal, api->sessions, api->cluster,
                                   (unsigned)settings->max_threads / 5);
    master->fsck = fsck_new(api->cluster);
    master->task_context = (struct task_context){
        .store = api->store,
        .journal = api->journal,
        .sessions = api->sessions,
        .cluster = api->cluster,
        .committer = api->committer,
        .trash_time_ms = settings->trash_time_ms,
        .heartbeat_interval_ms = settings->cluster.heartbeat_interval_ms,
    };
    master->retention = retention_new(&master->task_context);
    return 0;
}

int master_open_term(struct store *store, uint64_t cluster_id,
                     const struct master_settings *settings, struct peers *peers,
                     struct master **master, struct error *error)
{
    struct leadership *leadership = peers ? peers->leadership : NULL;
    struct master *new = g_new0(struct master, 1);
    new->api = (struct api){
        .cluster_id = cluster_id,
        .term = leadership ? leadership_claim(leadership)->term : random_id(),
        .session_timeout_ms = settings->session_timeout_ms,
        .chunk_size = settings->cluster.chunk_size,
        .authority = settings->authority,
        .configuration = settings->configuration,
        .store = store,
        .peers = peers,
    };
    int code = open_layers(new, settings, leadership, error);
    if (code == 0 && journal_position(new->api.journal) == 0)
        code = adopt_root(&new->api, error);
    if (code == 0)
        code = found_keys(&new->api, error);
    if (code == 0)
        code = replace_keys(&new->api, error);
    if (code == 0)
        code = open_issuer(&new->api, settings->cluster.grant_time_ms, error);
    unsigned copies = settings->metalog && !peers ? (unsigned)settings->cluster.copies : 0;
    if (code == 0)
        code = metalog_open(store, new->api.journal, copies, &new->api.metalog, error);
    if (code < 0) {
        master_free(new);
        return code;
    }
    *master = new;
    return 0;
}

void master_configure(struct master *master, const struct master_settings *settings)
{
    master->task_context.trash_time_ms = settings->trash_time_ms;
    sessions_limit_leases(master->api.sessions, settings->max_leases);
    cluster_configure(master->api.cluster, &settings->cluster);
}

bool master_wants_new_term(const struct master *master)
{
    SCOPED_ARENA(arena);
    struct keys_row keys;
    return keys_read(master->api.store, &arena, &keys, &(struct error){0}) == 0 &&
           keys_stage(&keys) != master->api.keys_stage;
}

void master_add_routes(struct master *master, struct http_server *server)
{
    struct api *api = &master->api;
#define SERVE(name) http_server_add(server, route_##name(), api_##name, api)
    SERVE(change);
    SERVE(getattr);
    SERVE(lookup);
    SERVE(list);
    SERVE(extents);
    SERVE(xattrs);
    SERVE(acquire);
    SERVE(lock_test);
    SERVE(resolve);
    SERVE(locate);
    http_server_add(server, route_locate_for_server(), api_locate, api);
    SERVE(statfs);
    SERVE(check_metadata);
    SERVE(session_open);
    SERVE(session_close);
    SERVE(session_evict);
    SERVE(session_list);
    SERVE(snapshot_create);
    SERVE(snapshot_list);
    SERVE(snapshot_delete);
    SERVE(snapshot_schedule);
    SERVE(snapshot_protect);
    SERVE(snapshot_all);
    SERVE(snapshot_restore);
    SERVE(snapshot_diff);
    SERVE(mirror_show);
    SERVE(mirror_change);
    SERVE(mirror_send);
    SERVE(mirror_steps);
    SERVE(versions);
    SERVE(trash_list);
    SERVE(trash_restore);
    SERVE(trash_empty);
    SERVE(usage);
    SERVE(quota);
    SERVE(quota_list);
    SERVE(history_usage);
    SERVE(find);
    SERVE(watch);
#undef SERVE
    http_server_add_prompt(server, route_session_poll(), api_session_poll, api);
    heartbeats_add_routes(api, server);
    status_add_routes(api, server);
    admin_add_routes(api, server);
    fsck_add_routes(master->fsck, server);
    policy_routes_add(api, server);
    token_routes_add(api, server);
    key_routes_add(api, server);
    certificate_routes_add(api, server);
    export_add_routes(api, server);
    backups_add_routes(api, server);
    member_routes_add(api, server);
    master_routes_add(api->peers, server);
}

void master_start(struct master *master)
{
    /* Stored sessions could not poll while the master was loading. */
    sessions_extend(master->api.sessions, UINT32_MAX);
    master->reaper = reaper_start(&master->task_context);
    retention_start(master->retention);
    master->chunk_tasks = chunk_tasks_start(&master->task_context);
}

void master_stop(struct master *master)
{
    sessions_stop(master->api.sessions);
    cluster_stop(master->api.cluster);
    chunk_tasks_join(g_steal_pointer(&master->chunk_tasks));
    fsck_stop(master->fsck);
    retention_join(master->retention);
    reaper_join(master->reaper);
    master->reaper = NULL;
    metalog_stop(master->api.metalog);
}

void master_free(struct master *master)
{
    waiting_free(master->api.waiting);
    fsck_free(master->fsck);
    retention_free(master->retention);
    metalog_free(master->api.metalog);
    committer_free(master->api.committer);
    cluster_free(master->api.cluster);
    sessions_free(master->api.sessions);
    journal_free(master->api.journal);
    members_free(master->api.members);
    disk_orders_free(master->api.disk_orders);
    issuer_free(master->api.issuer);
    if (master->owns_store)
        store_close(master->api.store);
    g_free(master);
}
