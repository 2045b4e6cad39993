#include "fuse/mount/leave.h"

#include <inttypes.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "fuse/client/backlog.h"
#include "fuse/client/inherit.h"

enum {
    LONGEST_PAUSE_MS = 10000 /* of one try */
};

/* Most is stored before the pause. */
static int try_to_freeze(struct daemon *daemon, const struct caller *caller, struct backlog *left)
{
    int code = client_store_backlog(daemon->client, caller, left);
    if (code < 0)
        return code;
    struct caller paused = *caller;
    paused.deadline_ms = MIN(caller->deadline_ms, clock_ms() + LONGEST_PAUSE_MS);
    loop_pause(daemon->loop);
    code = client_freeze(daemon->client, &paused, left);
    if (code < 0)
        loop_resume(daemon->loop);
    return code;
}

int leave_for_successor(struct daemon *daemon, uint64_t patience_ms, struct error *error)
{
    const struct caller caller = {clock_ms() + patience_ms, mount_is_told_to_stop, NULL};
    struct backlog left;
    int code;
    do
        code = try_to_freeze(daemon, &caller, &left);
    while (code == -ETIMEDOUT && caller_check(&caller) == 0);
    if (code < 0)
        return error_set(error, code,
                         "it has changes that are not stored yet (%" PRIu64 ", with %s of data); "
                         "check the cluster with `gfsfs status`",
                         left.changes, units_size_rounded(left.bytes).text);
    loop_freeze(daemon->loop);
    log_info("%s is handed over to a new daemon", daemon->request->mountpoint);
    _exit(0);
}
