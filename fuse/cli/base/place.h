/* What the commands for snapshots, the trash, quotas and search share: where they act, and for
 * whom. */
#pragma once

#include "common/base/paths.h"
#include "fuse/cli/base/target.h"

/* A TARGET as the master takes it: a directory, and perhaps a path below that. Declare it with
 * SCOPED_PLACE. */
struct place {
    struct target target;
    const char *text; /* as the user wrote it */
    uint64_t ino;
    const char *below; /* empty for the directory itself */
    const char *local; /* in a mount: the directory's path on this machine */
    struct actor actor;
};

#define SCOPED_PLACE(name) struct place name __attribute__((cleanup(place_close))) = {0}

/* The first of the groups is the one that new files get. */
struct actor place_this_user(struct arena *arena);

/* Whether the TARGET names masters, and not a path in a mount. */
bool place_is_remote(const char *text);

/* For a TARGET that is a directory. */
int place_open(struct place *place, struct cli *cli, const char *text, uint64_t timeout_ms);
/* For one that need not exist: the directory is the nearest that does. */
int place_open_path(struct place *place, struct cli *cli, const char *text, uint64_t timeout_ms);
void place_close(struct place *place);

/* As target_call, with the TARGET in front of a failure's message. The reply is in `arena`. */
int place_call(struct place *place, const struct route *route, const void *request,
               struct arena *arena, void *reply);

/* How the user can name `path`, given the path `base` of the place's directory. Both start at the
 * cluster's root. */
const char *place_show(const struct place *place, const char *base, const char *path,
                       struct arena *arena);

struct time_text {
    char text[32];
};

/* In local time, to the second. */
struct time_text place_time_text(struct timespec time);
