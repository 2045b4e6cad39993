#include "master/chunks/census/chains.h"

#include "master/chunks/census/placement.h"
#include "master/chunks/census/standing.h"

enum {
    /* A writer whose next chain is no better loses one append in this time, and no more. */
    REVIEW_HEARTBEATS = 3
};

static bool could_be_better(const struct census *census, struct chunk *chunk)
{
    struct holders others = {0};
    struct server *slow = NULL;
    FOR_EACH_COPY (copy, chunk) {
        struct server *server = copy_server(census, copy);
        if (!slow && standing_of(census, server) == STANDING_SLOW)
            slow = server;
        else
            others.servers[others.count++] = server;
    }
    if (slow && placement_has_better(census, &others, slow))
        return true;
    if (slow)
        others.servers[others.count++] = slow;
    return others.count < chunk_wanted_copies(census, chunk) &&
           placement_has_better(census, &others, NULL);
}

void chains_review(struct census *census)
{
    if (census->now < census->chains_due)
        return;
    census->chains_due = census->now + REVIEW_HEARTBEATS * census->settings.heartbeat_interval_ms;
    GHashTableIter iter;
    void *key = NULL;
    g_hash_table_iter_init(&iter, census->open_chunks);
    while (g_hash_table_iter_next(&iter, &key, NULL)) {
        struct chunk *chunk = key;
        /* Each chunk takes one commit at least, or a slow writer might never get to make one. */
        if (chunk->length > 0 && !chunk->repair.chain_broken && could_be_better(census, chunk)) {
            chunk->repair.chain_broken = true;
            chunk_touch(census, chunk);
        }
    }
}
