/* The cluster's keys: making them, and making credentials with them. Thread-safe. */
#pragma once

#include "common/auth/credentials.h"
#include "master/store/store.h"

enum {
    SIGNING_KEY_FORMAT = 1
};

/* Draws a new cluster's keys, its authority and the id of its first admin's token. */
int keys_make(uint64_t cluster, struct arena *arena, struct keys_row *keys, struct error *error);

/* False while the store has none, which only a standby's can. */
bool keys_get(struct txn *txn, struct arena *arena, struct keys_row *keys);
/* The same in a transaction of its own; -ENOKEY in place of false. */
int keys_read(struct store *store, struct arena *arena, struct keys_row *keys, struct error *error);

/* The part of the keys that credentials are made with. */
bool keys_get_signing(struct txn *txn, struct arena *arena, struct signing_key *key);

/* The same row always gives the same token. */
void keys_issue(const struct signing_key *key, uint64_t id, const struct token_row *row,
                struct credentials *credentials);
/* Credentials for the whole cluster that have no record, and so cannot be listed or revoked. */
void keys_issue_direct(const struct signing_key *key, enum role role, uint64_t expires,
                       struct credentials *credentials);
/* Gives them the secret that opens the metalog. It is the same for the cluster's whole life. */
void keys_add_recovery(const struct signing_key *key, struct credentials *credentials);
