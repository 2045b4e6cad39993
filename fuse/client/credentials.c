#include "fuse/client/credentials.h"

#include <inttypes.h>

#include "fuse/client/state.h"

enum {
    PASS_WAIT_MS = 1000 /* the session is not renewed meanwhile */
};

char *client_credentials_file(struct client *client)
{
    return keyring_file(master_link_keyring(client->link));
}

int client_call_master(struct client *client, const struct caller *caller,
                       const struct master_call *call, struct error *error)
{
    return master_link_call(client->link, call, caller, error);
}

void client_follow_credentials(struct client *client, uint64_t session, uint64_t *declined)
{
    struct keyring *keyring = master_link_keyring(client->link);
    struct pass_request request = {session, keyring_heir(keyring)};
    if (request.heir == 0 || request.heir == *declined)
        return;
    SCOPED_ARENA(arena);
    struct master_call call = {route_session_pass(), &request, &(struct nothing){0}, &arena, 0};
    struct caller caller = client->background;
    caller.deadline_ms = clock_ms() + PASS_WAIT_MS;
    struct error error;
    int code = master_link_try(client->link, &call, &caller, &error);
    if (code == 0) {
        keyring_adopt_heir(keyring, request.heir);
        log_info("session %016" PRIx64 " goes on with token %016" PRIx64, session, request.heir);
    } else if (code == -EXDEV || code == -ENOKEY) {
        *declined = request.heir;
        log_warning("the credentials file has changed, but the old token stays in use until it "
                    "expires or is revoked: %s",
                    error.message);
    }
}
