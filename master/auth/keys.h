/* The cluster's keys: making them, and making credentials with them. Thread-safe. */
#pragma once

#include "common/auth/credentials.h"
#include "master/store/store.h"

enum {
    SIGNING_KEY_FORMAT = 1
};

/* Draws a new cluster's keys, its authority and the id of its first admin's token. */
int keys_make(uint64_t cluster, struct arena *arena, struct keys_row *keys, struct error *error);

/* The keys that follow `former`, and overlap with them. */
int keys_make_next(uint64_t cluster, const struct keys_row *former, struct arena *arena,
                   struct keys_row *keys, struct error *error);

static inline bool keys_overlap(const struct keys_row *keys)
{
    return keys->old_token_key.length > 0;
}

/* It changes with each step of a replacement, and each such step takes a new term: that has its own
 * key for grants, and seals the metalog with the keys that it begins with. */
uint64_t keys_stage(const struct keys_row *keys);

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
/* Gives them the secret that opens the metalog. It changes only with the keys. */
void keys_add_recovery(const struct signing_key *key, struct credentials *credentials);
