/* The requests to the two masters. */
#include "common/env/clock.h"
#include "fuse/mirror/round.h"

struct caller round_caller(const struct mirror_order *order)
{
    struct caller caller = order->patience;
    caller.deadline_ms = order->timeout_ms != 0 ? clock_ms() + order->timeout_ms : 0;
    return caller;
}

static int call(const struct mirror_order *order, const struct mirror_site *site,
                const struct master_call *call, struct error *error)
{
    const struct caller caller = round_caller(order);
    int code = master_link_call(site->link, call, &caller, error);
    if (code == -E_NO_ROUTE)
        error_set(error, code, "its master knows no mirrors yet; upgrade it");
    else if (code == -ETIMEDOUT)
        error_wrap(error, code, "no answer from the master");
    return code < 0 ? error_wrap(error, code, "%s", site->name) : 0;
}

int mirror_ask(const struct mirror_order *order, const struct mirror_site *site,
               const struct op_mirror *op, struct arena *arena, struct mirror_state *state,
               struct error *error)
{
    struct mirror_request request = {.ino = site->ino, .actor = site->actor};
    struct master_call asked = {
        .route = route_mirror_show(), .request = &request, .reply = state, .arena = arena};
    if (op) {
        request.op = *op;
        asked.route = op->page ? route_mirror_send() : route_mirror_change();
    }
    int code;
    do
        code = call(order, site, &asked, error);
    while (code == 0 && state->again);
    return code;
}

int round_fetch_steps(const struct round *round, struct bytes from, uint64_t bytes,
                      struct arena *arena, struct steps_page *page, struct error *error)
{
    const struct mirror_site *source = &round->order->source;
    const struct steps_request request = {source->ino, source->actor, round->base,
                                          round->name, bytes,         from};
    return call(
        round->order, source,
        &(struct master_call){
            .route = route_mirror_steps(), .request = &request, .reply = page, .arena = arena},
        error);
}
