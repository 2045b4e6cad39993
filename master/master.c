#include "master/master.h"

#include <unistd.h>

#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "master/api/api.h"
#include "master/backup/export.h"
#include "master/caretaker.h"
#include "master/cluster/cluster.h"
#include "master/grants/issuer.h"
#include "master/journal/committer.h"
#include "master/journal/journal.h"
#include "master/replication/peers.h"
#include "master/security/authority.h"
#include "master/security/keys.h"
#include "master/security/token_routes.h"
#include "master/session/housekeeper.h"
#include "master/session/sessions.h"

/* A new cluster's root belongs to whoever started it, so that an ordinary user can write there. */
static int adopt_root(struct master *master, struct error *error)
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
    return master_submit(master, &(struct op){.setattr = &setattr}, &arena, NULL, error);
}

static int open_issuer(struct master *master, struct error *error)
{
    SCOPED_ARENA(arena);
    struct keys_row keys;
    int code = keys_read(master->store, &arena, &keys, error);
    if (code == 0)
        master->issuer =
            issuer_new(keys.grant_key, master->term, master->settings.cluster.grant_time_ms);
    return code;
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

int master_open_term(struct store *store, uint64_t cluster_id,
                     const struct master_settings *settings, struct peers *peers,
                     struct master **master, struct error *error)
{
    struct leadership *leadership = peers ? peers->leadership : NULL;
    struct master *new = g_new0(struct master, 1);
    new->store = store;
    new->peers = peers;
    new->settings = *settings;
    new->cluster_id = cluster_id;
    new->term = leadership ? leadership_claim(leadership)->term : random_id();
    new->chunk_salt = (uint32_t)random_id() & 0xffffff;

    int code = journal_open(store, settings->store_reserve, leadership, &new->journal, error);
    if (code == 0)
        code = sessions_load(new->store, new->term, &new->sessions, error);
    if (code == 0) {
        new->committer = committer_new(new);
        new->caretaker = caretaker_new(new);
        code = cluster_open(new, &new->settings.cluster, &new->cluster, error);
    }
    if (code == 0 && master_position(new) == 0)
        code = adopt_root(new, error);
    if (code == 0)
        code = keys_found(new, error);
    if (code == 0)
        code = open_issuer(new, error);
    if (code < 0) {
        master_free(new);
        return code;
    }
    *master = new;
    return 0;
}

void master_add_routes(struct master *master, struct http_server *server)
{
#define SERVE(name) http_server_add(server, route_##name(), api_##name, master)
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
    SERVE(statfs);
    SERVE(check_metadata);
    SERVE(session_open);
    SERVE(session_close);
    SERVE(session_evict);
    SERVE(session_poll);
    SERVE(session_list);
    SERVE(snapshot_create);
    SERVE(snapshot_list);
    SERVE(snapshot_delete);
    SERVE(snapshot_schedule);
    SERVE(snapshot_restore);
    SERVE(versions);
    SERVE(trash_list);
    SERVE(trash_restore);
    SERVE(trash_empty);
    SERVE(usage);
    SERVE(quota);
    SERVE(find);
    SERVE(watch);
#undef SERVE
    cluster_add_routes(master->cluster, server);
    token_routes_add(master, server);
    authority_add_routes(master, server);
    export_add_routes(master->store, server);
    peers_add_routes(master->peers, server);
}

void master_start(struct master *master)
{
    /* Stored sessions could not poll while the master was loading. */
    sessions_excuse(master->sessions, UINT32_MAX);
    master->housekeeper = housekeeper_start(master);
    caretaker_start(master->caretaker);
    cluster_start(master->cluster);
}

void master_stop(struct master *master)
{
    sessions_stop(master->sessions);
    cluster_stop(master->cluster);
    caretaker_join(master->caretaker);
    housekeeper_join(master->housekeeper);
    master->housekeeper = NULL;
}

void master_free(struct master *master)
{
    if (master->cluster)
        cluster_free(master->cluster);
    caretaker_free(master->caretaker);
    committer_free(master->committer);
    sessions_free(master->sessions);
    journal_free(master->journal);
    issuer_free(master->issuer);
    if (master->owns_store)
        store_close(master->store);
    g_free(master);
}

static int submit(struct master *master, const struct warrant *warrant, const struct op *op,
                  struct arena *arena, struct result *result, struct error *error)
{
    struct op copy = *op;
    struct result outcome = {0};
    const struct batch batch = {
        .request = &(struct change_request){.quiet = true, .ops = &copy, .ops_count = 1},
        .arena = arena,
        .results = &outcome,
        .warrant = warrant,
    };
    int code = committer_submit(master->committer, &batch, clock_ms() + REQUEST_WAIT_MS, error);
    if (result)
        *result = code < 0 ? (struct result){.error = code} : outcome;
    if (code == 0 && outcome.error < 0)
        return error_set(error, outcome.error, "%s", outcome.message);
    return code;
}

int master_submit(struct master *master, const struct op *op, struct arena *arena,
                  struct result *result, struct error *error)
{
    return submit(master, NULL, op, arena, result, error);
}

int master_submit_for(struct master *master, const struct http_exchange *exchange,
                      const struct op *op)
{
    return submit(master, warrant_of(exchange->principal, exchange->arena), op, exchange->arena,
                  NULL, exchange->error);
}

uint64_t master_position(struct master *master)
{
    return journal_position(master->journal);
}

bool master_leads(struct master *master)
{
    return !master->peers || leadership_check(master->peers->leadership, NULL) == 0;
}

void master_add_status(struct master *master, struct arena *arena, struct cluster_status *status)
{
    if (master->peers)
        peers_add_status(master->peers, arena, status);
}

int master_check_writable(struct master *master, struct error *error)
{
    return journal_check_writable(master->journal, error);
}
