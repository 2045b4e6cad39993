/* From a kernel request to a caller, and from the client's answers to replies. */
#include "common/env/clock.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/loop/loop.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/metrics.h"
#include "fuse/mount/process.h"

enum {
    PREFERRED_IO_BYTES = 128 << 10
};

static bool is_gone(void *context)
{
    const struct call *call = context;
    pid_t thread = fuse_req_ctx(call->req)->pid;
    if (fuse_session_exited(call->daemon->session))
        return true;
    /* Of a process outside our pid namespace, we know only that it got some signal. */
    return thread ? process_is_dying(thread, clock_ms() - call->began_ms)
                  : fuse_req_interrupted(call->req);
}

static void begin(struct call *call, fuse_req_t req, bool waits)
{
    struct daemon *daemon = fuse_req_userdata(req);
    const struct client_settings *settings = &daemon->request->client;
    uint64_t now = clock_ms();
    *call =
        (struct call){.began_ms = now,
                      .daemon = daemon,
                      .client = daemon->client,
                      .caller = {settings->soft ? now + settings->timeout_ms : 0, is_gone, call},
                      .req = req,
                      .opcode = loop_slot()->opcode};
    call->kernel = kernel_cache_begin(daemon->cache, &call->caller, fuse_req_ctx(req)->pid, waits);
}

void call_begin(struct call *call, fuse_req_t req)
{
    begin(call, req, true);
}

void call_begin_detached(struct call *call, fuse_req_t req)
{
    begin(call, req, false);
}

uint64_t call_ino(const struct call *call, fuse_ino_t nodeid)
{
    return nodeid == FUSE_ROOT_ID ? call->daemon->root : nodeid;
}

bool call_is_unprivileged(const struct call *call)
{
    const struct warrant *warrant = mapping_of_call(call);
    return (warrant && warrant->mapping == MAP_ALL ? warrant->uid : fuse_req_ctx(call->req)->uid) !=
           0;
}

bool call_is_in_group(const struct call *call, gid_t group)
{
    const struct warrant *warrant = mapping_of_call(call);
    if (warrant && warrant->mapping == MAP_ALL)
        return warrant->gid == group;
    if (fuse_req_ctx(call->req)->gid == group)
        return true;
    int count = fuse_req_getgroups(call->req, 0, NULL);
    g_autofree gid_t *groups = g_new0(gid_t, (size_t)MAX(count, 1));
    int now = count > 0 ? fuse_req_getgroups(call->req, count, groups) : 0;
    for (int i = 0; i < MIN(count, now); i++)
        if (groups[i] == group)
            return true;
    return false;
}

void reply_code(const struct call *call, int code)
{
    int number = code < 0 ? error_to_errno(code) : 0;
    mount_metrics_count_error(call->daemon->metrics, number);
    fuse_reply_err(call->req, number);
}

static struct stat stat_from_attr(const struct attr *attr)
{
    return (struct stat){.st_ino = attr->ino,
                         .st_mode = attr->mode,
                         .st_nlink = attr->nlink,
                         .st_uid = attr->uid,
                         .st_gid = attr->gid,
                         .st_rdev = attr->rdev,
                         .st_size = (off_t)attr->size,
                         .st_blksize = PREFERRED_IO_BYTES,
                         .st_blocks = (blkcnt_t)((attr->allocated + 511) / 512),
                         .st_atim = attr->atime,
                         .st_mtim = attr->mtime,
                         .st_ctim = attr->ctime};
}

void reply_attr(const struct call *call, int code, const struct client_stat *stat)
{
    if (code < 0) {
        reply_code(call, code);
        return;
    }
    struct stat converted = stat_from_attr(&stat->attr);
    fuse_reply_attr(call->req, &converted, (double)stat->attr_ms / 1000);
}

struct fuse_entry_param entry_from_stat(const struct client_stat *stat)
{
    return (struct fuse_entry_param){.ino = stat->attr.ino,
                                     .attr = stat_from_attr(&stat->attr),
                                     .attr_timeout = (double)stat->attr_ms / 1000,
                                     .entry_timeout = (double)stat->name_ms / 1000};
}

void reply_entry(const struct call *call, int code, const struct client_stat *stat)
{
    if (code < 0) {
        reply_code(call, code);
        return;
    }
    struct fuse_entry_param entry = entry_from_stat(stat);
    if (fuse_reply_entry(call->req, &entry) < 0)
        kernel_cache_forget(call->daemon->cache, entry.ino, 1);
}
