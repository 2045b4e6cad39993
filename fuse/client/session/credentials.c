/* Passing the session on to a new token. */
#include <inttypes.h>

#include "fuse/client/session/internal.h"

enum {
    PASS_WAIT_MS = 1000 /* the session is not renewed meanwhile */
};

void session_follow_credentials(struct session *session, const struct caller *caller, uint64_t id,
                                uint64_t *declined)
{
    struct keyring *keyring = master_link_keyring(session->core->link);
    struct pass_request request = {id, keyring_heir(keyring)};
    if (request.heir == 0 || request.heir == *declined)
        return;
    SCOPED_ARENA(arena);
    struct master_call call = {route_session_pass(), &request, &(struct nothing){0}, &arena, 0};
    struct caller brief = *caller;
    brief.deadline_ms = clock_ms() + PASS_WAIT_MS;
    struct error error;
    int code = master_link_try(session->core->link, &call, &brief, &error);
    if (code == 0) {
        keyring_adopt_heir(keyring, request.heir);
        log_info("session %016" PRIx64 " goes on with token %016" PRIx64, id, request.heir);
    } else if (code == -EXDEV || code == -ENOKEY) {
        *declined = request.heir;
        log_warning("the credentials file has changed, but the old token stays in use until it "
                    "expires or is revoked: %s",
                    error.message);
    }
}
