#include "master/api/api.h"

#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "master/leases/delegations.h"
#include "master/leases/owners.h"
#include "master/leases/queues.h"

int api_apply(const struct http_exchange *exchange, const struct op *op)
{
    const struct api *api = exchange->context;
    return committer_apply_as(api->committer, warrant_of(exchange->principal, exchange->arena), op,
                              exchange->arena, NULL, exchange->error);
}

int api_flush_queues(const struct http_exchange *exchange, uint64_t directory)
{
    const struct api *api = exchange->context;
    uint64_t until_ms = committer_begin_wait(api->committer, clock_ms() + REQUEST_WAIT_MS);
    int code = queues_flush(api->sessions, directory, until_ms, exchange->error);
    if (code == 0)
        code = delegations_flush_tails(api->sessions, directory, false, until_ms, exchange->error);
    committer_end_wait(api->committer);
    return code;
}

int api_check_owner(const struct http_exchange *exchange, uint64_t session)
{
    const struct api *api = exchange->context;
    return owners_check(api->sessions, session, exchange->principal->token, exchange->error);
}
