#include "master/chunks/census/chains.h"

#include "master/chunks/census/placement.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/census/zones.h"

enum {
    /* A writer whose next chain is no better loses one append in this time, and no more. */
    REVIEW_HEARTBEATS = 3
};

static bool could_be_better(const struct census *census, struct chunk *chunk)
{
    const struct place_list *list = places_of(census, chunk->policy);
    bool lags = list && list->lag_ms > 0 && chunk->copy_count > 0;
    struct holders others = {.policy = chunk->policy,
                             .zone = lags ? copy_server(census, chunk_copies(chunk))->zone : 0};
    const struct copy *slow = NULL;
    FOR_EACH_COPY (copy, chunk) {
        if (!slow && standing_of(census, copy_server(census, copy)) == STANDING_SLOW)
            slow = copy;
        else
            holders_add_copy(census, &others, copy);
    }
    if (slow && placement_has_better(census, &others, copy_server(census, slow)))
        return true;
    if (slow)
        holders_add_copy(census, &others, slow);
    /* Such a chain is short and out of place on purpose, and the lag has it sealed in time.
     * `behind` is not set until the chunk has been visited after its first commit. */
    if (lags && (chunk->behind || zones_lack_copy(census, chunk, &others)))
        return false;
    if (!lags && placement_find_misplaced(census, &others) >= 0)
        return true;
    return others.count < chunk_wanted_copies(census, chunk) &&
           placement_has_better(census, &others, NULL);
}

void chains_review(struct census *census)
{
    bool due = census->now >= census->chains_due;
    if (!due && !census->zones_named)
        return;
    if (due)
        census->chains_due =
            census->now + REVIEW_HEARTBEATS * census->settings.heartbeat_interval_ms;
    GHashTableIter iter;
    void *key = NULL;
    g_hash_table_iter_init(&iter, census->open_chunks);
    while (g_hash_table_iter_next(&iter, &key, NULL)) {
        struct chunk *chunk = key;
        /* Each chunk takes one commit at least, or a slow writer might never get to make one. */
        if (chunk->length > 0 && !chunk->repair.chain_broken &&
            (zones_want_seal(census, chunk) || (due && could_be_better(census, chunk)))) {
            chunk->repair.chain_broken = true;
            chunk_touch(census, chunk);
        }
    }
}
