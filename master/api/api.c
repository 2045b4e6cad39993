#include "master/api/api.h"

#include "common/auth/warrant.h"
#include "master/leases/owners.h"

int api_apply(const struct http_exchange *exchange, const struct op *op)
{
    const struct api *api = exchange->context;
    return committer_apply_as(api->committer, warrant_of(exchange->principal, exchange->arena), op,
                              exchange->arena, NULL, exchange->error);
}

int api_check_owner(const struct http_exchange *exchange, uint64_t session)
{
    const struct api *api = exchange->context;
    return owners_check(api->sessions, session, exchange->principal->token, exchange->error);
}
