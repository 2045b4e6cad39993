#include "common/rpc/client_transport.h"

#include <inttypes.h>

#include "common/env/clock.h"

struct http_watchdog http_watchdog_start(const struct http_peer *peer,
                                         const struct http_request *request,
                                         const struct caller *caller)
{
    uint64_t now_ms = clock_ms();
    return (struct http_watchdog){request, caller, peer->stall_ms, now_ms, now_ms};
}

long http_watchdog_pause_ms(const struct http_watchdog *watchdog)
{
    /* The members of a chain time out in turn, so a short allowance needs a fine clock. */
    uint64_t stall_ms = watchdog->stall_ms;
    return stall_ms ? (long)CLAMP(stall_ms / 32, 1, CALLER_CHECK_MS) : CALLER_CHECK_MS;
}

int http_watchdog_check(struct http_watchdog *watchdog, bool moved, const char *address,
                        struct error *error)
{
    uint64_t now_ms = clock_ms();
    if (moved) {
        watchdog->moved_ms = now_ms;
        if (watchdog->request->moving)
            watchdog->request->moving(watchdog->request->context);
    }
    if (watchdog->stall_ms && now_ms - watchdog->moved_ms >= watchdog->stall_ms)
        return error_set(error, -E_UNREACHABLE, "%s: no answer for %" PRIu64 " ms", address,
                         watchdog->stall_ms);
    if (now_ms - watchdog->checked_ms < CALLER_CHECK_MS)
        return 0;
    watchdog->checked_ms = now_ms;
    int code = caller_check(watchdog->caller);
    return code ? error_set(error, code, "%s: no answer yet", address) : 0;
}

int http_failure_read(const char *address, long status, const GString *body, struct error *error)
{
    SCOPED_ARENA(arena);
    struct failure failure;
    if (schema_from_json(failure_schema(), body->str, body->len, &arena, &failure, error) != 0 ||
        !failure.error)
        return error_set(error, status == 503 ? -E_BUSY : -EPROTO,
                         "%s: HTTP status %ld, in a reply that is not from gfsfs", address, status);
    error_set(error, failure.error, "%s", failure.message);
    g_strlcpy(error->server, failure.server, sizeof error->server);
    return failure.error;
}
