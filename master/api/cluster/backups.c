#include "master/api/cluster/backups.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/commit/committer.h"
#include "master/leases/delegations.h"
#include "master/store/chunks.h"
#include "master/store/cluster_time.h"

static int submit(const struct api *api, struct op op, struct error *error)
{
    SCOPED_ARENA(arena);
    int code = committer_apply(api->committer, &op, &arena, NULL, error);
    if (code < 0)
        log_warning("cannot note which chunks a backup needs: %s", error->message);
    return code;
}

/* A master that has just started, is slow or is losing its lead can soon commit again, or another
 * can. One whose store is not the cluster's latest stays busy for ever. */
static bool will_pass(const struct api *api, int refusal)
{
    return refusal == -E_BUSY && (cluster_awaits_servers(api->cluster) ||
                                  cluster_check_position(api->cluster, NULL) == 0);
}

/* Synced writes belong in a backup. But one is needed most when the cluster is in trouble, so it
 * does not wait for what cannot be committed now. */
static int await_synced_writes(const struct api *api, struct error *error)
{
    if (journal_check_writable(api->journal, NULL) < 0 ||
        cluster_check_position(api->cluster, NULL) < 0)
        return 0;
    bool stuck = fences_check(api->cluster, NULL) < 0;
    uint64_t until_ms = committer_begin_wait(api->committer, clock_ms() + REQUEST_WAIT_MS);
    int code = delegations_flush_tails(api->sessions, ROOT_INO, stuck, until_ms, error);
    committer_end_wait(api->committer);
    return code;
}

/* A hold that this leaves without narrowing it is ended by master/tasks/hold_expiry.c. */
static int begin_held(const struct api *api, uint64_t life_ms, struct txn **txn, uint64_t *hold,
                      struct error *error)
{
    struct op_add_hold add = {random_id(), life_ms};
    /* A master that can store nothing still gives a backup, though without a hold. */
    struct error cause;
    int refusal = add.life_ms != 0 ? submit(api, (struct op){.add_hold = &add}, &cause) : -ENOENT;
    if (will_pass(api, refusal))
        return error_set(error, refusal, "%s", cause.message);
    *hold = refusal == 0 ? add.id : 0;
    int code = store_begin_read(api->store, txn, error);
    if (*hold == 0 || code < 0)
        return code;
    struct op_narrow_hold narrow = {*hold, store_header(*txn)->position, chunks_next_id(*txn)};
    /* Until it is narrowed, the hold belongs to no backup, and nobody is promised anything. */
    refusal = submit(api, (struct op){.narrow_hold = &narrow}, &cause);
    if (!will_pass(api, refusal))
        return 0;
    store_end(*txn, NULL);
    backups_abandon(api, *hold); /* the commit may have been made all the same */
    return error_set(error, refusal, "%s", cause.message);
}

int backups_begin(const struct api *api, struct txn **txn, uint64_t *hold, struct error *error)
{
    if (await_synced_writes(api, error) == -E_BUSY)
        return -E_BUSY;
    struct census *census = api->cluster->census;
    cluster_lock(api->cluster);
    uint64_t life_ms = census->settings.backup_window_ms != 0 ? census->settings.backup_window_ms
                                                              : census->settings.backup_time_ms;
    census->holds.beginning++;
    cluster_unlock(api->cluster);
    int code = begin_held(api, life_ms, txn, hold, error);
    cluster_lock(api->cluster);
    census->holds.beginning--;
    cluster_unlock(api->cluster);
    return code;
}

void backups_abandon(const struct api *api, uint64_t hold)
{
    submit(api, (struct op){.end_hold = &(struct op_end_hold){.id = hold}}, &(struct error){0});
}

static struct backup_list list_backups(const struct api *api, struct arena *arena)
{
    struct backup_list list = {0};
    uint64_t now_ms = cluster_time_read(api->store);
    cluster_lock(api->cluster);
    const struct hold_list *holds = &api->cluster->census->holds.list;
    for (size_t i = 0; i < holds->holds_count; i++) {
        const struct hold_row *row = &holds->holds[i].row;
        if (row->until_ms > now_ms && row->position != 0)
            *ARENA_PUSH(arena, list.backups) = (struct backup_status){
                row->position, row->taken, row->cut ? 0 : row->until_ms - now_ms, row->cut};
    }
    cluster_unlock(api->cluster);
    return list;
}

void backups_add_status(const struct api *api, struct arena *arena, struct cluster_status *status)
{
    const struct backup_list list = list_backups(api, arena);
    status->backups = list.backups;
    status->backups_count = list.backups_count;
    if (list.backups_count > 0 && list.backups[list.backups_count - 1].cut)
        *ARENA_PUSH(arena, status->problems) = arena_printf(
            arena,
            "the latest backup, at position %" PRIu64 ", was cut short for lack of room, and may "
            "miss data: run `gfsfs backup` again",
            list.backups[list.backups_count - 1].position);
}

static int handle_list(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    *(struct backup_list *)reply = list_backups(exchange->context, exchange->arena);
    return 0;
}

void backups_add_routes(struct api *api, struct http_server *server)
{
    http_server_add(server, route_backup_list(), handle_list, api);
}
