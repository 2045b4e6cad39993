#include "master/replication/badge.h"

#include <stdlib.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/security/authority.h"
#include "master/security/key_files.h"

enum {
    LIFETIME_S = 24 * 3600, /* also how far apart the masters' clocks may be */
    GREETING_MS = 2000,
};

int badge_init(struct badge *badge, struct http_client *http,
               const struct authority_settings *authority, const char *folder, const char *file,
               struct error *error)
{
    *badge = (struct badge){.http = http, .authority = authority, .folder = folder};
    return keyring_new(http, &(struct keyring_wish){.given = file, .server = true}, &badge->keyring,
                       error);
}

void badge_clear(struct badge *badge)
{
    keyring_free(g_steal_pointer(&badge->keyring));
}

void badge_renew(struct badge *badge, struct store *store)
{
    int64_t now_s = clock_wall().tv_sec;
    struct txn *txn;
    if ((badge->has_keys && llabs(now_s - badge->signed_s) < BADGE_RENEWAL_MS / 1000) ||
        store_begin_read(store, &txn, NULL) < 0)
        return;
    SCOPED_ARENA(arena);
    struct signing_key key;
    bool found = keys_get_signing(txn, &arena, &key);
    if (store_end(txn, NULL) < 0 || !found)
        return;
    struct error error;
    if (authority_complete(badge->authority, &arena, &key, &error) < 0) {
        log_warning("%s", error.message);
        badge->signed_s = now_s;
        if (badge->has_keys) /* the last token lasts far beyond the next try */
            return;
    }
    SCOPED_CREDENTIALS(own);
    keys_issue_direct(&key, ROLE_SERVER, LIFETIME_S, &own);
    http_client_set_credentials(badge->http, &own);
    badge->signed_s = now_s;
    if (!badge->has_keys && key_files_write(store, badge->authority, badge->folder, &error) < 0)
        log_error("%s", error.message);
    badge->has_keys = true;
}

int badge_copy_store(struct badge *badge, struct follower *follower, const char *leader,
                     struct error *error)
{
    if (badge->has_keys)
        return follower_copy(follower, leader, error);
    uint64_t turn;
    int code = keyring_prepare(badge->keyring, &(struct http_peer){leader, GREETING_MS},
                               &follower->caller, &turn, error);
    if (code < 0)
        return code;
    code = follower_copy(follower, leader, error);
    keyring_conclude(badge->keyring, turn, code, error);
    return code;
}
