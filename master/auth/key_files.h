/* The two secret files in a master's data folder, both with mode 0600:
 *
 *   credentials   the first admin's
 *   key           a signing_key in JSON, which can be read while the master runs
 *
 * Each is a copy of what the store holds and is replaced at one stroke, so a crash at any point
 * leaves nothing that the next start does not put right. */
#pragma once

#include "master/auth/authority_settings.h"
#include "master/auth/keys.h"

/* Zero it whenever the keys may have changed. */
struct key_files {
    bool current;
    int failure; /* the latest that was logged */
    uint64_t retry_ms;
};

/* Brings them up to date. Call it again and again, since the disk may be full for a while.
 * `credentials` is left alone once its token has been revoked, or if someone has put other
 * credentials of this cluster there. */
void key_files_keep(struct key_files *files, struct store *store,
                    const struct authority_settings *settings, const char *folder);

int key_files_read(const char *folder, struct arena *arena, struct signing_key *key,
                   struct error *error);
/* Admin's credentials that last a short while, from the file `key` alone. Their recovery secret
 * lasts for ever. */
int key_files_rescue(const char *folder, struct credentials *credentials, struct error *error);
