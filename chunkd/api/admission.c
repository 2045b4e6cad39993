#include "chunkd/api/admission.h"

#include <stdatomic.h>

#include "chunkd/api/chunkd.h"
#include "common/base/log.h"
#include "common/env/clock.h"

enum {
    LOG_PAUSE_MS = 1000 /* so that a stranger cannot fill the disk with lines */
};

/* Returns `code`. A grant that has merely expired is no news. */
static int note(struct http_exchange *exchange, const char *verb, uint64_t chunk, int code)
{
    struct chunkd *chunkd = exchange->context;
    if (code != -EACCES)
        return code;
    counter_add(&chunkd->refusals, 1);
    uint64_t now_ms = clock_ms(), before_ms = chunkd->refusal_logged_ms;
    if (now_ms >= before_ms + LOG_PAUSE_MS &&
        atomic_compare_exchange_strong(&chunkd->refusal_logged_ms, &before_ms, now_ms))
        log_warning("refused to let %s %s " CHUNK_FORMAT ": %s (%" PRIu64 " refusals so far)",
                    exchange->peer, verb, chunk, exchange->error->message,
                    counter_get(&chunkd->refusals));
    return code;
}

static int open_grant(struct http_exchange *exchange, struct chunk_grant *grant)
{
    const struct chunkd *chunkd = exchange->context;
    return terms_check_grant(chunkd->terms, http_exchange_argument(exchange, "grant"),
                             exchange->arena, grant, exchange->error);
}

int admission_check_read(struct http_exchange *exchange, uint64_t chunk, struct slice_read *read)
{
    int code = open_grant(exchange, &read->grant);
    if (code == 0)
        code = cover_find(&read->grant, chunk, read->geometry, read->first, read->count,
                          &read->cover, exchange->error);
    if (code == 0 && chunk_is_compressed(chunk) && !read->unpacks &&
        read->grant.kind != GRANT_READ_ALL)
        code = error_set(exchange->error, -EACCES,
                         "the grant is for plain bytes of " CHUNK_FORMAT ", not for stored ones",
                         chunk);
    return note(exchange, "read", chunk, code);
}

static int find_place(const struct chunkd *chunkd, const struct chunk_grant *grant,
                      struct chain_place *place, struct error *error)
{
    for (size_t i = 0; i < grant->chain_count; i++) {
        if (grant->chain[i].server != chunkd->store->disks.server)
            continue;
        if (grant->chain[i].boot != chunkd->boot)
            return error_set(error, -E_SEALED,
                             "this chunkserver has restarted since " CHUNK_FORMAT " was opened",
                             grant->chunk);
        *place = (struct chain_place){
            i == 0, i + 1 < grant->chain_count ? grant->chain[i + 1].address : NULL,
            grant->chain[i].tier};
        return 0;
    }
    return error_set(error, -EACCES, "this chunkserver is not in the grant's chain");
}

int admission_check_append(struct http_exchange *exchange, uint64_t chunk, uint64_t end,
                           struct chain_place *place)
{
    struct error *error = exchange->error;
    struct chunk_grant grant;
    int code = open_grant(exchange, &grant);
    if (code == 0 && (grant.kind != GRANT_WRITE || grant.chunk != chunk))
        code = error_set(error, -EACCES, "the grant is not for writing " CHUNK_FORMAT, chunk);
    uint32_t capacity = code == 0 ? geometry_slices(geometry_of(chunk), grant.to) : 0;
    if (code == 0 && end > capacity)
        code = error_set(error, -EACCES, "the grant is for a capacity of %u slices", capacity);
    if (code == 0)
        code = find_place(exchange->context, &grant, place, error);
    return note(exchange, "write", chunk, code);
}
