/* /v1/usage and /v1/quota. */

#include <sys/stat.h>

#include "master/api/commands/command.h"
#include "master/commit/committer.h"
#include "master/leases/queues.h"
#include "master/store/usage.h"
#include "master/tasks/spreading.h"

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

/* Has all that mounts have returned charged to its directories. */
static int catch_up(struct http_exchange *exchange, uint64_t directory)
{
    const struct api *api = exchange->context;
    int code = api_flush_queues(exchange, directory);
    if (code == 0)
        code = spreading_finish(api->store, api->committer, exchange->error);
    return code < 0 ? warrant_redact(warrant_of(exchange->principal, exchange->arena), code,
                                     exchange->error)
                    : 0;
}

int api_usage(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct usage_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK, .read = read_usage};
    int code = catch_up(exchange, request->ino);
    return code < 0 ? code : command_read(exchange, &order, request, reply);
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
    const struct api *api = exchange->context;
    spreading_book_carries(api->store, api->committer, NULL); /* only speed depends on it */
    queues_end_all_exclusive(api->sessions);
    code = catch_up(exchange, request->ino);
    if (code == 0)
        code = api_apply(exchange, &(struct op){.set_quota = &set});
    queues_end_all_exclusive(api->sessions);
    return code < 0 ? code : api_usage(exchange, request, reply);
}
