/* A TARGET: a path inside a mount, or HOST[:PORT][,HOST[:PORT]...]:/PATH. */
#pragma once

#include "common/rpc/master_link.h"
#include "fuse/cli/base/cli.h"

/* What is mounted, and the second form of a TARGET. */
struct source {
    const char *masters; /* as written */
    const char *path;
};

/* Whether `text` has a colon before any slash, which no path needs to have: ./a:b */
bool source_is_meant(const char *text);
/* A missing ":/PATH" is the root. */
int source_parse(const char *text, struct arena *arena, struct source *source, struct error *error);

/* A link to the cluster that a TARGET is in. Declare it with SCOPED_TARGET. */
struct target {
    struct cli *cli; /* replies are in its arena, and failures in its error */
    const char *text;
    bool mounted;         /* `text` is a path inside a mount */
    struct source source; /* if `mounted`, the mount's */
    uint64_t timeout_ms;  /* for each call; 0 for none */
    struct http_client *http;
    struct master_link *link;
    bool may_ask_mount; /* for its credentials: none were named, and it has not been asked */
    bool relayed;       /* the mount makes the calls, through `fd` */
    int fd;
    bool unreadable; /* so the mount could not be asked */
};

#define SCOPED_TARGET(name) struct target name __attribute__((cleanup(target_close))) = {0}

/* Sends nothing yet. A mount point is recognised even while its mount does not answer. */
int target_open(struct target *target, struct cli *cli, const char *text, uint64_t timeout_ms);
void target_close(struct target *target);

/* What a client of the same cluster is to be given as its credentials; may be NULL. */
const char *target_credentials(const struct target *target);

/* Keeps trying through a master's restart, until the timeout. Inside a mount, a user whose own
 * credentials do not do gets the mount's, or else has the mount ask on their behalf. */
int target_call(struct target *target, const struct route *route, const void *request, void *reply);

/* The same with the reply in `arena`, so that a long run of calls does not grow the command's. */
int target_call_in(struct target *target, struct arena *arena, const struct route *route,
                   const void *request, void *reply);

/* The inode that the target names, following symlinks. It is view->inodes[0]. */
int target_resolve(struct target *target, struct view *view);

/* The parent of the directory `ino`, which is the target or the last that this has yielded. Later
 * calls must be about that parent. */
int target_rise(struct target *target, uint64_t ino, struct view *view);

/* Opens `path`, which must be inside a gfsfs mount. Returns the descriptor or a negative code. It
 * may wait for the cluster: see watchdog.h. */
int target_open_mounted(struct cli *cli, const char *path, int flags);

/* The status for a failure of the calls above: a malformed TARGET is wrong usage. */
int target_fail(const struct target *target, int code);

/* After a timeout. A master that has said why nobody leads is running, and needs no checking. */
int target_advise_on_silence(struct error *error, int code);
