/* /v1/usage and /v1/quota, and the operation behind the second. */
#include "master/usage/quotas.h"

#include <sys/stat.h>

#include "common/env/clock.h"
#include "master/api/command.h"
#include "master/journal/committer.h"
#include "master/namespace/grant_credit.h"
#include "master/session/queues.h"
#include "master/store/inodes.h"
#include "master/store/usage.h"

int apply_set_quota(struct apply *apply, const struct op_set_quota *op)
{
    struct inode_row directory;
    int code = inodes_get(apply->txn, op->ino, apply->arena, &directory, apply->error);
    if (code < 0)
        return code;
    if (!S_ISDIR(directory.attr.mode) || directory.attr.nlink == 0)
        return error_set(apply->error, -ENOTDIR, "only a directory can have a quota");
    struct quota_row quota;
    store_get(apply->txn, TABLE_QUOTAS, KEY(op->ino), NULL, &quota);
    quota.bytes = op->keep_bytes ? quota.bytes : op->bytes;
    quota.files = op->keep_files ? quota.files : op->files;
    if (!op->keep_bytes)
        credit_note_quota(apply->txn, op->ino, quota.bytes);
    usage_set_quota(apply->txn, op->ino, &quota);
    return 0;
}

static uint64_t left_of(uint64_t limit, uint64_t used)
{
    return limit - MIN(used, limit);
}

void quotas_narrow_space(struct txn *txn, uint64_t directory, struct space *space)
{
    uint64_t bytes_left = UINT64_MAX;
    uint64_t files_left = UINT64_MAX;
    struct quota_row quota;
    for (uint64_t top; (top = usage_next_quota(txn, &directory, &quota)) != 0;) {
        struct usage_row used = usage_total(txn, top);
        uint64_t files = used.files + used.directories;
        if (quota.bytes != 0 && left_of(quota.bytes, used.bytes) < bytes_left) {
            bytes_left = left_of(quota.bytes, used.bytes);
            space->total_bytes = quota.bytes;
        }
        if (quota.files != 0 && left_of(quota.files, files) < files_left) {
            files_left = left_of(quota.files, files);
            space->max_inodes = quota.files;
            space->inodes = quota.files - files_left;
        }
    }
    /* Room that a quota allows and the cluster lacks must not show as used. */
    if (bytes_left != UINT64_MAX && bytes_left > space->free_bytes)
        space->total_bytes -= bytes_left - space->free_bytes;
    space->free_bytes = MIN(space->free_bytes, bytes_left);
}

static int read_usage(struct reading *reading, const void *request, void *reply)
{
    (void)request;
    uint64_t ino = reading->directory.attr.ino;
    struct usage_row used = usage_total(reading->txn, ino);
    struct quota_row quota;
    store_get(reading->txn, TABLE_QUOTAS, KEY(ino), NULL, &quota);
    *(struct usage_report *)reply =
        (struct usage_report){used.bytes, used.files, used.directories, quota.bytes, quota.files};
    return command_check_live(reading);
}

int api_usage(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct usage_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK, true, read_usage};
    return command_read(exchange, &order, request, reply);
}

static int check_admin(struct reading *reading, const void *request, void *reply)
{
    (void)request;
    (void)reply;
    return access_is_admin(reading->txn, reading->actor)
               ? command_check_live(reading)
               : error_set(reading->error, -EPERM,
                           "only root, or the owner of the cluster's root, may set a quota");
}

int api_quota(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct usage_request *request = request_in;
    if (!request->set)
        return error_set(exchange->error, -EINVAL, "set: it is missing");
    struct op_set_quota set = *request->set;
    set.ino = request->ino;
    const struct reading_order order = {request->ino, &request->actor, .read = check_admin};
    int code = command_read(exchange, &order, request, reply);
    if (code < 0)
        return code;

    /* What mounts have returned already must not fail on the new limit, nor may they run past it.
     */
    struct master *master = exchange->context;
    queues_end_all_exclusive(master->sessions);
    code = queues_flush(master->sessions, clock_ms() + REQUEST_WAIT_MS, exchange->error);
    code = code < 0 ? warrant_hush(warrant_of(exchange->principal, exchange->arena), code,
                                   exchange->error)
                    : master_submit_for(master, exchange, &(struct op){.set_quota = &set});
    queues_end_all_exclusive(master->sessions);
    return code < 0 ? code : api_usage(exchange, request, reply);
}
