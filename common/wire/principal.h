/* Who a request comes from, and who may call a route. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/base/error.h"

/* Stored, so new ones go at the end. */
enum role {
    ROLE_NONE, /* no token was asked for */
    ROLE_READ,
    ROLE_WRITE,
    ROLE_ADMIN,
    ROLE_SERVER, /* a chunkserver or a master; never confined */
};

enum uid_mapping {
    MAP_NONE,
    MAP_ROOT, /* uid 0 acts as `uid` and `gid` */
    MAP_ALL,  /* every user does */
};

/* What a verified token says of its holder. */
struct principal {
    uint64_t token; /* its id */
    enum role role;
    uint64_t subtree; /* the inode of the directory that it is confined to; the root's if none */
    enum uid_mapping mapping;
    uint32_t uid, gid;
    uint64_t expires; /* in seconds since 1970; 0 for never */
    bool outgoing;    /* it is signed by keys that are being replaced */
};

/* Its subtree is the root, and it maps no uid. */
bool principal_is_unconfined(const struct principal *principal);

/* The rule that every route declares. The server applies it before it reads the body; the subtree
 * and the mapping are left to the handler. An unconfined admin passes every rule but the first. */
enum access {
    ACCESS_NOBODY,  /* what a route gets that forgot to declare one */
    ACCESS_OPEN,    /* needs no token, so it must reveal no file name */
    ACCESS_GRANT,   /* needs no token: the handler checks a grant */
    ACCESS_ANY,     /* any valid token */
    ACCESS_READ,    /* read, write or admin */
    ACCESS_WRITE,   /* write or admin */
    ACCESS_ADMIN,   /* admin, perhaps of a subtree */
    ACCESS_CLUSTER, /* an unconfined admin */
    ACCESS_SERVER,  /* server */
};

bool access_needs_token(enum access access);
/* -EACCES, with a message that names the role that is needed. */
int principal_check(const struct principal *principal, enum access access, struct error *error);

const char *role_name(enum role role);
enum role role_from_name(const char *name); /* ROLE_NONE if there is no such role */

/* -EACCES for a token of the keys that are being replaced. Those may have leaked, so they must not
 * lead to the new ones. `deed` is what is refused: "make tokens". */
int principal_check_current(const struct principal *principal, const char *deed,
                            struct error *error);
