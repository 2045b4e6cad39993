#include "master/auth/keys.h"

#include <openssl/rand.h>
#include <string.h>
#include <unistd.h>

#include "common/auth/certificates.h"
#include "common/auth/token.h"
#include "common/env/clock.h"

enum {
    CLAIMED_PATH_MAX = 512, /* a token must fit an HTTP header */
};

int keys_make(uint64_t cluster, struct arena *arena, struct keys_row *keys, struct error *error)
{
    uint8_t *drawn = arena_alloc(arena, (size_t)2 * TOKEN_KEY_SIZE);
    if (RAND_priv_bytes(drawn, 2 * TOKEN_KEY_SIZE) != 1)
        return error_set(error, -EIO, "OpenSSL has no randomness for the cluster's keys");
    SCOPED_CERTIFIED_KEY(authority);
    int code = certificate_make_authority(cluster, &authority, error);
    if (code < 0)
        return code;
    *keys = (struct keys_row){.token_key = {drawn, TOKEN_KEY_SIZE},
                              .grant_key = {drawn + TOKEN_KEY_SIZE, TOKEN_KEY_SIZE},
                              .authority_key = arena_text(arena, authority.key),
                              .authority = arena_text(arena, authority.certificate),
                              .first_admin = random_id()};
    return 0;
}

int keys_make_next(uint64_t cluster, const struct keys_row *former, struct arena *arena,
                   struct keys_row *keys, struct error *error)
{
    SCOPED_CERTIFIED_KEY(signer);
    signer = (struct certified_key){g_strdup(former->authority_key), g_strdup(former->authority)};
    g_autofree char *bridge = NULL;
    int code = keys_make(cluster, arena, keys, error);
    if (code == 0)
        code = certificate_make_bridge(&signer, keys->authority, &bridge, error);
    if (code < 0)
        return code;
    keys->number = former->number + 1;
    keys->old_token_key = former->token_key;
    keys->old_grant_key = former->grant_key;
    keys->bridge = arena_text(arena, bridge);
    return 0;
}

uint64_t keys_stage(const struct keys_row *keys)
{
    return (uint64_t)keys->number << 2 | (uint64_t)keys_overlap(keys) << 1 | keys->wanted;
}

bool keys_get(struct txn *txn, struct arena *arena, struct keys_row *keys)
{
    if (!store_get(txn, TABLE_KEYS, KEY(0), arena, keys))
        return false;
    return keys->token_key.length == TOKEN_KEY_SIZE || store_damaged(txn, "the keys", 0) == 0;
}

int keys_read(struct store *store, struct arena *arena, struct keys_row *keys, struct error *error)
{
    struct txn *txn;
    int code = store_begin_read(store, &txn, error);
    if (code < 0)
        return code;
    bool found = keys_get(txn, arena, keys);
    code = store_end(txn, error);
    return code < 0 || found ? code : error_set(error, -ENOKEY, "the store has no keys yet");
}

bool keys_get_signing(struct txn *txn, struct arena *arena, struct signing_key *key)
{
    struct keys_row keys;
    if (!keys_get(txn, arena, &keys))
        return false;
    *key = (struct signing_key){.format = SIGNING_KEY_FORMAT,
                                .cluster = store_header(txn)->cluster,
                                .key = keys.token_key,
                                .authority = keys.authority,
                                .keys = keys.number};
    return true;
}

static void issue(const struct signing_key *key, struct token_claims claims,
                  struct credentials *credentials)
{
    claims.master_uid = geteuid();
    claims.keys = key->keys;
    *credentials = (struct credentials){.token = token_sign(&claims, key->key),
                                        .tls_off = key->tls_off,
                                        .authority = g_strdup(key->authority)};
}

void keys_issue(const struct signing_key *key, uint64_t id, const struct token_row *row,
                struct credentials *credentials)
{
    const struct token_claims claims = {
        .jti = id,
        .cluster = key->cluster,
        .role = role_name(row->role),
        .subtree = row->subtree,
        .path = strlen(row->path) <= CLAIMED_PATH_MAX ? row->path : "",
        .iat = row->created,
        .exp = row->expires,
        .map = token_mapping_name(row->mapping),
        .uid = row->uid,
        .gid = row->gid,
    };
    issue(key, claims, credentials);
}

void keys_issue_direct(const struct signing_key *key, enum role role, uint64_t expires,
                       struct credentials *credentials)
{
    uint64_t now = (uint64_t)clock_wall().tv_sec;
    const struct token_claims claims = {.jti = random_id(),
                                        .cluster = key->cluster,
                                        .role = role_name(role),
                                        .subtree = ROOT_INO,
                                        .path = "/",
                                        .iat = now,
                                        .exp = expires,
                                        .direct = true};
    issue(key, claims, credentials);
}

/* What a token's signature covers is base64, so no token has this one. */
void keys_add_recovery(const struct signing_key *key, struct credentials *credentials)
{
    credentials->recovery = g_compute_hmac_for_string(G_CHECKSUM_SHA256, key->key.data,
                                                      key->key.length, "gfsfs recovery", -1);
}
