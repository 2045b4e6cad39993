#include "master/auth/peer_credentials.h"

#include <stdlib.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/auth/authority.h"
#include "master/auth/token_life.h"

enum {
    LIFETIME_S = 24 * 3600,
    GREETING_MS = 2000,
};

int peer_credentials_init(struct peer_credentials *credentials, struct http_client *http,
                          const struct authority_settings *authority, const char *folder,
                          const char *file, struct error *error)
{
    *credentials =
        (struct peer_credentials){.http = http, .authority = authority, .folder = folder};
    return keyring_new(http, &(struct keyring_wish){.given = file, .server = true},
                       &credentials->keyring, error);
}

void peer_credentials_clear(struct peer_credentials *credentials)
{
    keyring_free(g_steal_pointer(&credentials->keyring));
}

void peer_credentials_renew(struct peer_credentials *credentials, struct store *store)
{
    int64_t now_s = clock_wall().tv_sec;
    struct txn *txn;
    if (store_begin_read(store, &txn, NULL) < 0)
        return;
    SCOPED_ARENA(arena);
    struct signing_key key;
    bool found = keys_get_signing(txn, &arena, &key);
    uint64_t expires = token_life_latest_date(txn) + LIFETIME_S;
    if (store_end(txn, NULL) < 0 || !found)
        return;
    credentials->has_keys = credentials->has_keys && key.keys == credentials->keys;
    credentials->keys = key.keys;
    if (!credentials->has_keys)
        credentials->files = (struct key_files){0};
    key_files_keep(&credentials->files, store, credentials->authority, credentials->folder);
    if (credentials->has_keys &&
        llabs(now_s - credentials->signed_s) < PEER_CREDENTIALS_RENEWAL_MS / 1000)
        return;
    struct error error;
    if (authority_complete(credentials->authority, &arena, &key, &error) < 0) {
        log_warning("%s", error.message);
        credentials->signed_s = now_s;
        if (credentials->has_keys) /* the last token lasts far beyond the next try */
            return;
    }
    SCOPED_CREDENTIALS(own);
    keys_issue_direct(&key, ROLE_SERVER, expires, &own);
    http_client_set_credentials(credentials->http, &own);
    credentials->signed_s = now_s;
    credentials->has_keys = true;
}

int peer_credentials_copy_store(struct peer_credentials *credentials, struct follower *follower,
                                const char *leader, struct error *error)
{
    int code = credentials->has_keys ? follower_copy(follower, leader, error) : -E_BAD_TOKEN;
    /* The keys may have been replaced while this master was away. */
    if (code != -E_BAD_TOKEN && code != -EACCES && code != -E_UNTRUSTED)
        return code;
    credentials->has_keys = false;
    /* The folder still has the key of a store that has been set aside. */
    SCOPED_CREDENTIALS(rescue);
    if (key_files_rescue(credentials->folder, &rescue, NULL) == 0) {
        http_client_set_credentials(credentials->http, &rescue);
        if (follower_copy(follower, leader, error) == 0)
            return 0;
    }
    uint64_t turn;
    keyring_reinstate(credentials->keyring);
    code = keyring_prepare(credentials->keyring, &(struct http_peer){leader, GREETING_MS},
                           &follower->caller, &turn, error);
    if (code < 0)
        return code;
    code = follower_copy(follower, leader, error);
    keyring_conclude(credentials->keyring, turn, code, error);
    return code;
}
