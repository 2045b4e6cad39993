/* The credentials files in some folders, best first. */
#pragma once

#include "common/auth/credentials.h"
#include "common/wire/messages.h"

struct candidate {
    struct credentials credentials;
    uint64_t id; /* these three as the token claims */
    uint64_t cluster;
    enum role role;
    unsigned rank; /* lower is better */
};

/* Overwrites `candidate`. */
int candidate_load(const char *path, struct candidate *candidate, struct error *error);

/* ~/.config/gfsfs and /etc/gfsfs, with or without HOME. For g_strfreev. */
char **credentials_usual_folders(void);

/* An array of struct candidate, for g_array_unref. Passes over what cannot be read, or is no
 * credentials file. Better are, in this order: a token that has not expired, one whose role suits
 * a `server` or a client, one whose subtree holds `path` (which may be NULL), an earlier folder,
 * a stronger role and an earlier name. */
GArray *credentials_search(char *const *folders, const char *path, bool server);
