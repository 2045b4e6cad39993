/* The ioctls of control.h. */
#include "fuse/mount/control.h"

#include <string.h>
#include <unistd.h>

#include "fuse/client/credentials.h"
#include "fuse/mount/flags.h"
#include "fuse/mount/relay.h"

static void give_counters(const struct call *call)
{
    struct client_counters counted;
    client_count(call->client, &counted);
    struct control_counters counters = {counted.session,       counted.master_requests,
                                        counted.chunk_reads,   counted.chunk_appends,
                                        counted.cached_inodes, counted.cached_bytes};
    fuse_reply_ioctl(call->req, 0, &counters, sizeof counters);
}

static void give_credentials_file(const struct call *call)
{
    uid_t uid = fuse_req_ctx(call->req)->uid;
    g_autofree char *file = client_credentials_file(call->client);
    if (!file || (uid != 0 && uid != geteuid())) {
        reply_code(call, -EACCES);
        return;
    }
    struct control_path path = {0};
    g_strlcpy(path.text, file, sizeof path.text);
    fuse_reply_ioctl(call->req, 0, &path, sizeof path);
}

static void give_cache_size(const struct call *call)
{
    const struct client_settings *settings = &call->daemon->request->client;
    uint64_t size = settings->cache_dir && *settings->cache_dir ? settings->cache_size : 0;
    fuse_reply_ioctl(call->req, 0, &size, sizeof size);
}

static void discard(void *context, const struct read_result *result)
{
    (void)context;
    (void)result;
}

static int warm(const struct call *call, const struct fuse_file_info *info, const void *offset)
{
    struct read_request request = {.length = CONTROL_WARM_BYTES, .warm = true, .deliver = discard};
    memcpy(&request.offset, offset, sizeof request.offset);
    return request.offset > INT64_MAX
               ? -EINVAL
               : client_read(call->client, &call->caller, handle_of(info), &request);
}

static void handle_ioctl(fuse_req_t req, fuse_ino_t nodeid, unsigned command, void *argument,
                         struct fuse_file_info *info, unsigned flags, const void *in,
                         size_t in_size, size_t out_size)
{
    (void)argument;
    (void)out_size;
    struct call call;
    uint64_t duration_ms;
    int code = -ENOTTY;
    call_begin(&call, req);
    if (flags_handle(&call, call_ino(&call, nodeid), command, (struct bytes){in, in_size}))
        return;
    if (command == CONTROL_COUNTERS) {
        give_counters(&call);
        return;
    }
    if (command == CONTROL_CACHE_SIZE) {
        give_cache_size(&call);
        return;
    }
    if (command == CONTROL_CREDENTIALS) {
        give_credentials_file(&call);
        return;
    }
    if (command == CONTROL_RELAY && in_size == sizeof(struct control_relay)) {
        relay_handle(&call, call_ino(&call, nodeid), in);
        return;
    }
    if (command == CONTROL_WARM && !(flags & FUSE_IOCTL_DIR) && in_size == sizeof(uint64_t))
        code = warm(&call, info, in);
    if (command == CONTROL_SYNC)
        code = client_sync_directory(call.client, &call.caller, call_ino(&call, nodeid), true);
    if (command == CONTROL_RESERVE && !(flags & FUSE_IOCTL_DIR) && in_size == sizeof duration_ms) {
        memcpy(&duration_ms, in, sizeof duration_ms);
        code = client_reserve(call.client, &call.caller, handle_of(info), duration_ms);
    }
    if (code < 0)
        reply_code(&call, code);
    else
        fuse_reply_ioctl(req, 0, NULL, 0);
}

void control_add_handlers(struct fuse_lowlevel_ops *ops)
{
    ops->ioctl = handle_ioctl;
}
