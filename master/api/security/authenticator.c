/* A connection's token is verified once, and its record is read again only when the stamp has
 * moved: after each revocation, before that is answered, and every second for the sake of those
 * that arrive through the shared log. */
#include "master/api/security/authenticator.h"

#include <inttypes.h>
#include <string.h>

#include "common/auth/token.h"
#include "common/env/clock.h"
#include "master/auth/audit.h"
#include "master/auth/keys.h"
#include "master/auth/token_life.h"
#include "master/store/folder.h"

struct authenticator {
    const struct self *self;
    struct audit *audit;
    _Atomic uint64_t generation;
};

void authenticator_invalidate(struct authenticator *authenticator)
{
    authenticator->generation++;
}

static int refuse_expired(uint64_t id, uint64_t expires, struct error *error)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_utc((gint64)expires);
    g_autofree char *text = time ? g_date_time_format_iso8601(time) : g_strdup("its time");
    return error_set(error, -E_BAD_TOKEN, "token %016" PRIx64 " expired at %s", id, text);
}

/* -ENOKEY if the store lacks what it takes to tell. */
static int judge(struct txn *txn, const char *token, struct principal *principal,
                 struct error *error)
{
    SCOPED_ARENA(arena);
    struct token_claims claims;
    struct keys_row keys;
    int code = token_peek(token, &arena, &claims, error);
    if (code < 0)
        return code;
    uint64_t cluster = store_header(txn)->cluster;
    if (claims.cluster != cluster)
        return error_set(error, -E_WRONG_CLUSTER,
                         "the master is of cluster %016" PRIx64
                         ", and the credentials are for %016" PRIx64 "%s",
                         cluster, claims.cluster,
                         store_count(txn, TABLE_SERVERS) == 0 ? ". " EMPTY_FOLDER_ADVICE : "");
    if (!keys_get(txn, &arena, &keys))
        return error_set(error, -ENOKEY, "it has no keys yet");
    if (token_is_greeting(token))
        return error_set(error, -E_BAD_TOKEN, "the cluster is this one, so send a signed token");
    if (claims.keys > keys.number)
        return error_set(error, -ENOKEY, "the token is of keys that it does not have");
    bool outgoing = claims.keys < keys.number;
    if (outgoing && (claims.keys + 1 < keys.number || !keys_overlap(&keys)))
        return error_set(error, -E_BAD_TOKEN,
                         "token %016" PRIx64 " is of keys that have been replaced", claims.jti);
    code =
        token_verify(token, outgoing ? keys.old_token_key : keys.token_key, &arena, &claims, error);
    if (code < 0)
        return code;

    struct token_row row = {.role = role_from_name(claims.role),
                            .subtree = ROOT_INO,
                            .expires = claims.exp,
                            .keys = claims.keys};
    bool direct = claims.direct && claims.exp != 0;
    bool recorded = !direct && store_get(txn, TABLE_TOKENS, KEY(claims.jti), &arena, &row);
    if (recorded ? token_life_is_over(txn, claims.jti, &row)
                 : token_life_is_over_direct(txn, claims.exp))
        return refuse_expired(claims.jti, claims.exp, error);
    if ((!direct && !recorded) || row.keys != claims.keys)
        return error_set(error, -ENOKEY, "there is no record of token %016" PRIx64, claims.jti);
    if (row.revoked)
        return error_set(error, -E_BAD_TOKEN, "token %016" PRIx64 " has been revoked", claims.jti);
    *principal = (struct principal){claims.jti, row.role, row.subtree, row.mapping,
                                    row.uid,    row.gid,  row.expires, outgoing};
    return 0;
}

/* A valid token could be refused for good:
 *   1. This thread reads the store of a standby, which lacks the token's row so far.
 *   2. The standby catches up and comes to lead.
 *   3. This thread finds that it leads, and so concludes that there is no such token.
 * So the role is taken first: the store of a master that leads by then has every token. */
static int look_up(const struct authenticator *authenticator, const char *token,
                   struct principal *principal, struct error *error)
{
    SCOPED_ARENA(arena);
    struct master_status status;
    struct store *store =
        authenticator->self->describe(authenticator->self->context, &arena, &status);
    struct txn *txn = NULL;
    int code = store ? store_begin_read(store, &txn, error)
                     : error_set(error, -ENOKEY, "it has no store yet");
    int failure = store ? code : 0;
    if (store && code == 0) {
        code = judge(txn, token, principal, error);
        failure = store_end(txn, error);
    }
    if (failure < 0) {
        const struct self *self = authenticator->self;
        code = self->check_relief ? self->check_relief(self->context, error) : 0;
        return code < 0 ? code : failure;
    }
    if (code != -ENOKEY)
        return code;
    if (strcmp(status.role, "leader") == 0)
        return error_wrap(error, -E_BAD_TOKEN, "the store may be from an older backup");
    return error_set(error, -E_STANDBY, "%s is a standby that cannot check the token: %s",
                     status.address, *status.problem ? status.problem : error->message);
}

static int identify(void *context, const char *token, struct http_visitor *visitor,
                    struct error *error)
{
    struct authenticator *authenticator = context;
    uint64_t stamp = authenticator->generation + clock_ms() / 1000; /* neither term ever falls */
    if (visitor->token && visitor->stamp == stamp && token_equal(token, visitor->token) &&
        !token_has_expired(visitor->principal.expires))
        return 0;
    g_clear_pointer(&visitor->token, g_free);
    int code = look_up(authenticator, token, &visitor->principal, error);
    if (code == 0) {
        visitor->token = g_strdup(token);
        visitor->stamp = stamp;
    }
    return code;
}

static void witness(void *context, const struct http_exchange *exchange, const struct route *route,
                    const void *request, int code)
{
    struct authenticator *authenticator = context;
    if (route == route_token_revoke() || route == route_keys_finish())
        authenticator_invalidate(authenticator);
    audit_note(authenticator->audit, exchange, route, request, code);
}

struct authenticator *authenticator_new(const struct self *self, struct http_server *server)
{
    struct authenticator *authenticator = g_new0(struct authenticator, 1);
    authenticator->self = self;
    authenticator->audit = audit_new();
    http_server_set_guard(server, &(struct http_guard){identify, witness, authenticator});
    return authenticator;
}

void authenticator_free(struct authenticator *authenticator)
{
    if (authenticator)
        audit_free(authenticator->audit);
    g_free(authenticator);
}
