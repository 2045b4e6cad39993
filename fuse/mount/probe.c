#include "fuse/mount/probe.h"

#include <string.h>
#include <unistd.h>

#include "common/env/clock.h"
#include "fuse/client/backlog.h"

#define UMOUNT_HELPER "/sbin/umount.fuse.gfsfs"

enum {
    UMOUNT_PATIENCE_MS = 1000
};

enum suspicion {
    NOT_UMOUNT,
    MAYBE_UMOUNT, /* it is outside our pid namespace, or /proc hides it */
    IS_UMOUNT,
};

static enum suspicion identify(const struct probe *probe)
{
    const struct fuse_ctx *caller = fuse_req_ctx(probe->call->req);
    if (caller->uid != 0 && caller->uid != geteuid())
        return NOT_UMOUNT;
    g_autofree char *path = g_strdup_printf("/proc/%d/comm", caller->pid);
    g_autofree char *name = NULL;
    if (!g_file_get_contents(path, &name, NULL, NULL))
        return probe->at_root ? MAYBE_UMOUNT : NOT_UMOUNT;
    return strcmp(name, "umount\n") == 0 ? IS_UMOUNT : NOT_UMOUNT;
}

static bool gives_up(void *context)
{
    struct probe *probe = context;
    if (probe->usual.gone(probe->usual.context))
        return true;
    struct client_counters counters;
    client_count(probe->call->client, &counters);
    if (!counters.connected)
        probe->gave_up |= identify(probe) != NOT_UMOUNT;
    else if (probe->at_root && clock_ms() >= probe->call->began_ms + UMOUNT_PATIENCE_MS)
        probe->gave_up |= identify(probe) == IS_UMOUNT;
    return probe->gave_up;
}

void probe_begin(struct probe *probe, struct call *call, fuse_ino_t nodeid)
{
    *probe = (struct probe){.call = call, .usual = call->caller, .at_root = nodeid == FUSE_ROOT_ID};
    call->caller.gone = gives_up;
    call->caller.context = probe;
}

int probe_end_getattr(const struct probe *probe, int code, struct client_stat *stat)
{
    struct daemon *daemon = probe->call->daemon;
    if (!probe->at_root)
        return code;
    pthread_mutex_lock(&daemon->root_attr_mutex);
    if (code == 0) {
        daemon->root_attr = stat->attr;
    } else if (probe->gave_up && daemon->root_attr.ino) {
        *stat = (struct client_stat){.attr = daemon->root_attr};
        code = 0;
    }
    pthread_mutex_unlock(&daemon->root_attr_mutex);
    return code;
}

int probe_before_statfs(const struct probe *probe)
{
    enum suspicion suspicion = identify(probe);
    if (suspicion == NOT_UMOUNT)
        return 0;
    /* Without a helper this is the last chance to wait. Nothing could make umount fail, so not even
     * a soft mount gives up. */
    struct caller caller = probe->usual;
    if (suspicion == IS_UMOUNT)
        caller.deadline_ms = 0;
    int code = 0;
    if (suspicion == MAYBE_UMOUNT || access(UMOUNT_HELPER, X_OK) < 0)
        code = client_store_backlog(probe->call->client, &caller, &(struct backlog){0});
    return suspicion == IS_UMOUNT ? -EOPNOTSUPP : code;
}
