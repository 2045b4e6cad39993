#include "master/auth/audit.h"

#include <inttypes.h>
#include <string.h>

#include "common/auth/token.h"
#include "common/base/log.h"
#include "common/disk/image.h"
#include "common/env/clock.h"

/* Anyone can cause a refusal, so they must not be able to fill the disk with them. Each peer has a
 * share of its own, so that one noisy host does not hide the others. */
enum {
    WINDOW_MS = 60000,
    REFUSALS_A_PEER = 20,
    REFUSALS_IN_ALL = 200,
};

struct audit {
    pthread_mutex_t mutex; /* guards the rest */
    uint64_t window_ends_ms;
    GHashTable *by_peer; /* host -> refusals logged in this window */
    unsigned logged;
    _Atomic uint64_t left_out;
};

struct audit *audit_new(void)
{
    struct audit *audit = g_new0(struct audit, 1);
    pthread_mutex_init(&audit->mutex, NULL);
    audit->by_peer = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    return audit;
}

static void close_window(struct audit *audit)
{
    if (audit->left_out > 0)
        log_warning("audit: %" PRIu64 " more refusals were not logged", (uint64_t)audit->left_out);
    g_hash_table_remove_all(audit->by_peer);
    audit->left_out = audit->logged = 0;
}

void audit_free(struct audit *audit)
{
    close_window(audit);
    g_hash_table_destroy(audit->by_peer);
    pthread_mutex_destroy(&audit->mutex);
    g_free(audit);
}

/* With the mutex. */
static void turn_window(struct audit *audit)
{
    if (clock_ms() < audit->window_ends_ms)
        return;
    close_window(audit);
    audit->window_ends_ms = clock_ms() + WINDOW_MS;
}

static bool may_log_refusal(struct audit *audit, const char *peer)
{
    pthread_mutex_lock(&audit->mutex);
    turn_window(audit);
    unsigned *count = g_hash_table_lookup(audit->by_peer, peer);
    bool may = audit->logged < REFUSALS_IN_ALL && (!count || *count < REFUSALS_A_PEER);
    if (may && !count) {
        count = g_new0(unsigned, 1);
        g_hash_table_insert(audit->by_peer, g_strdup(peer), count);
    }
    if (may) {
        (*count)++;
        audit->logged++;
    } else {
        audit->left_out++;
    }
    pthread_mutex_unlock(&audit->mutex);
    return may;
}

static const char *caller_text(const struct http_exchange *exchange)
{
    const struct principal *principal = exchange->principal;
    if (principal->role == ROLE_NONE)
        return exchange->peer;
    return arena_printf(exchange->arena, "token %016" PRIx64 " (%s) at %s", principal->token,
                        role_name(principal->role), exchange->peer);
}

static bool is_refusal(const struct http_exchange *exchange, int code)
{
    if (code != -E_BAD_TOKEN && code != -E_WRONG_CLUSTER && code != -EACCES && code != -EPERM &&
        code != -EROFS)
        return false;
    const char *header = http_exchange_header(exchange, "Authorization");
    return !header || exchange->principal->role != ROLE_NONE || !token_is_greeting(header);
}

static bool is_among(const struct route *route, const struct route *(*const *list)(void))
{
    for (; *list; list++)
        if ((*list)() == route)
            return true;
    return false;
}

static bool is_action(const struct route *route)
{
    static const struct route *(*const looks[])(void) = {
        route_acquire,     route_mirror_send, route_fsck_poll,  route_disk_poll,
        route_keys_status, route_member_list, route_token_list, NULL};
    return (route->access == ACCESS_WRITE || route->access == ACCESS_ADMIN ||
            route->access == ACCESS_CLUSTER) &&
           !is_among(route, looks);
}

/* Only of routes whose requests are known to hold no secret. */
static const char *request_text(const struct route *route, const void *request, struct arena *arena)
{
    static const struct route *(*const plain[])(void) = {route_token_create,
                                                         route_token_revoke,
                                                         route_keys_replace,
                                                         route_keys_finish,
                                                         route_drain,
                                                         route_disk_order,
                                                         route_maintenance,
                                                         route_forget,
                                                         route_handover,
                                                         route_master_forget,
                                                         route_session_evict,
                                                         route_fsck_start,
                                                         route_policy_set,
                                                         route_quota,
                                                         route_snapshot_create,
                                                         route_snapshot_delete,
                                                         route_snapshot_restore,
                                                         route_snapshot_schedule,
                                                         route_snapshot_protect,
                                                         route_mirror_change,
                                                         route_trash_restore,
                                                         route_trash_empty,
                                                         NULL};
    if (!route || !is_among(route, plain))
        return "";
    g_autoptr(GString) text = g_string_new(" ");
    schema_to_json(route->request(), request, JSON_STYLE_SPARSE, text);
    return arena_printf(arena, "%.600s", text->str);
}

void audit_note(struct audit *audit, const struct http_exchange *exchange,
                const struct route *route, const void *request, int code)
{
    if (is_refusal(exchange, code)) {
        if (may_log_refusal(audit, exchange->peer))
            log_warning("audit: refused %.100s to %s: %s", exchange->path, caller_text(exchange),
                        exchange->error->message);
        return;
    }
    if (audit->left_out > 0 && pthread_mutex_trylock(&audit->mutex) == 0) {
        turn_window(audit);
        pthread_mutex_unlock(&audit->mutex);
    }
    bool acts = route ? is_action(route) && code != -E_BUSY
                      : code == 0 && strcmp(exchange->path, IMAGE_PATH) == 0;
    if (acts)
        log_info("audit: %s%s by %s: %s", exchange->path,
                 request_text(route, request, exchange->arena), caller_text(exchange),
                 code == 0 ? "done" : exchange->error->message);
}
