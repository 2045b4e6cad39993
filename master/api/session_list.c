/* Which mounts there are, as far as the caller may know, and what they hold. */
#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "master/api/api.h"
#include "master/leases/sessions.h"
#include "master/state/reach.h"
#include "master/store/cluster_time.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

enum {
    LISTED_MAX = 10000
};

bool api_session_exists(void *api, uint64_t session)
{
    return sessions_describe(((const struct api *)api)->sessions,
                             &(struct session_status){.session = session});
}

struct session_list api_visible_sessions(const struct http_exchange *exchange, struct txn *txn)
{
    const struct api *api = exchange->context;
    bool sees_all = principal_check(exchange->principal, ACCESS_CLUSTER, NULL) == 0;
    struct session_list list = {0};
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SESSIONS, NULL, 0); scan_next(&scan);) {
        struct session_status status = {.session = key_number(&scan.key, 0)};
        struct session_row row;
        scan_row(&scan, exchange->arena, &row);
        if ((!sees_all && row.token != exchange->principal->token) ||
            !sessions_describe(api->sessions, &status))
            continue;
        status.host = row.host;
        status.mountpoint = row.mountpoint;
        status.writebehind = row.writebehind;
        status.opened = row.opened;
        status.token = row.token;
        *ARENA_PUSH(exchange->arena, list.sessions) = status;
    }
    return list;
}

const char *api_visible_path(const struct http_exchange *exchange, struct txn *txn, uint64_t ino)
{
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    if (!warrant_confines(warrant))
        return entries_path(txn, ino, exchange->arena);
    struct inode_row inode;
    const char *path =
        reach_inode(txn, warrant, ino) && inodes_find(txn, ino, exchange->arena, &inode)
            ? reach_path(txn, warrant, &inode, exchange->arena)
            : NULL;
    return path ? path : "";
}

static void list_locks(const struct http_exchange *exchange, struct txn *txn,
                       struct session_status *status)
{
    struct arena *arena = exchange->arena;
    struct scan inodes;
    scan_start(&inodes, txn, TABLE_SESSION_LOCKS, KEY(status->session), 1);
    while (scan_next(&inodes)) {
        uint64_t ino = key_number(&inodes.key, 1);
        const char *path = api_visible_path(exchange, txn, ino);
        struct scan scan;
        for (scan_start(&scan, txn, TABLE_LOCKS, KEY(ino, status->session), 2); scan_next(&scan);) {
            if (status->locks_count == LISTED_MAX) {
                status->truncated = true;
                return;
            }
            struct file_lock lock;
            scan_row(&scan, NULL, &lock);
            *ARENA_PUSH(arena, status->locks) = (struct lock_status){
                .path = path,
                .ino = ino,
                .kind = lock.delegated ? "delegation"
                        : lock.flock   ? "flock"
                                       : "fcntl",
                .type = lock.type == LOCK_TYPE_SHARED ? "shared" : "exclusive",
                .pid = lock.pid,
                .start = lock.start,
                .last = lock.last,
            };
        }
    }
}

static void list_reservations(const struct http_exchange *exchange, struct txn *txn,
                              struct session_status *status)
{
    struct arena *arena = exchange->arena;
    struct timespec now = clock_from_ms(cluster_time_now(txn));
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_RESERVATIONS, NULL, 0); scan_next(&scan);) {
        struct reservation_row row;
        scan_row(&scan, NULL, &row);
        if (row.session != status->session || clock_compare(row.until, now) <= 0)
            continue;
        if (status->leases_count == LISTED_MAX) {
            status->truncated = true;
            return;
        }
        uint64_t ino = key_number(&scan.key, 0);
        uint64_t remaining_ms = (uint64_t)(row.until.tv_sec - now.tv_sec) * 1000 +
                                (uint64_t)((row.until.tv_nsec - now.tv_nsec) / 1000000);
        *ARENA_PUSH(arena, status->leases) =
            (struct reservation_status){api_visible_path(exchange, txn, ino), ino, remaining_ms};
    }
}

int api_session_list(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct api *api = exchange->context;
    struct session_list *list = reply;
    struct txn *txn;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    *list = api_visible_sessions(exchange, txn);
    for (size_t i = 0; i < list->sessions_count; i++) {
        struct session_status *status = &list->sessions[i];
        const struct members_mount mount =
            members_mount(api->members, status->session, false, exchange->arena);
        status->address = mount.address;
        status->version = mount.config ? mount.config->version : "";
        status->rates = members_rates(&mount.load.total);
        list_locks(exchange, txn, status);
        list_reservations(exchange, txn, status);
    }
    return store_end(txn, exchange->error);
}
