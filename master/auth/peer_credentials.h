/* The credentials that one of several masters shows to the others. Once its store has the keys it
 * signs its own. Until then it needs a file, and only if it has to copy the store. For the
 * replica's thread alone. */
#pragma once

#include "common/rpc/keyring.h"
#include "master/auth/key_files.h"
#include "master/log/etcd/follower.h"

struct peer_credentials {
    struct http_client *http;
    const char *folder;
    const struct authority_settings *authority;
    struct keyring *keyring;
    bool has_keys;
    uint32_t keys;    /* their number */
    int64_t signed_s; /* on the wall clock */
    struct key_files files;
};

/* `file` is as `given` in keyring.h. `folder` is the master's, and must outlive the credentials. */
int peer_credentials_init(struct peer_credentials *credentials, struct http_client *http,
                          const struct authority_settings *authority, const char *folder,
                          const char *file, struct error *error);
void peer_credentials_clear(struct peer_credentials *credentials);

enum {
    PEER_CREDENTIALS_RENEWAL_MS = 60000
};

/* Call it once the store may have changed, and at least every PEER_CREDENTIALS_RENEWAL_MS. It
 * also keeps the files of key_files.h. */
void peer_credentials_renew(struct peer_credentials *credentials, struct store *store);

/* follower_copy, with whichever credentials there are. */
int peer_credentials_copy_store(struct peer_credentials *credentials, struct follower *follower,
                                const char *leader, struct error *error);
