#include "common/rpc/http_guard.h"

#include <string.h>

#include "common/rpc/http_server.h"

#define BEARER "Bearer "

/* A request that names no version is taken to speak ours, so that curl needs no more than a token.
 */
static int check_protocol(const struct http_exchange *exchange)
{
    const char *version = http_exchange_header(exchange, PROTOCOL_HEADER);
    if (!version || strcmp(version, G_STRINGIFY(PROTOCOL_VERSION)) == 0)
        return 0;
    return error_set(exchange->error, -EPROTO,
                     "the client speaks protocol %.20s, and the server speaks protocol %d: "
                     "upgrade the older one",
                     version, PROTOCOL_VERSION);
}

static int identify(const struct http_guard *guard, struct http_visitor *visitor,
                    struct http_exchange *exchange)
{
    static const struct principal admin = {.role = ROLE_ADMIN, .subtree = ROOT_INO};
    if (!guard->identify) {
        exchange->principal = &admin;
        return 0;
    }
    const char *header = http_exchange_header(exchange, "Authorization");
    if (!header || g_ascii_strncasecmp(header, BEARER, strlen(BEARER)) != 0)
        return error_set(exchange->error, -E_BAD_TOKEN,
                         "the cluster asks for credentials, and the request has no token");
    int code = guard->identify(guard->context, header + strlen(BEARER), visitor, exchange->error);
    if (code == 0)
        exchange->principal = &visitor->principal;
    return code;
}

int http_guard_admit(const struct http_guard *guard, struct http_visitor *visitor,
                     struct http_exchange *exchange, enum access access)
{
    static const struct principal stranger = {.role = ROLE_NONE};
    exchange->principal = &stranger;
    int code = check_protocol(exchange);
    if (code == 0 && access_needs_token(access))
        code = identify(guard, visitor, exchange);
    return code < 0 ? code : principal_check(exchange->principal, access, exchange->error);
}
