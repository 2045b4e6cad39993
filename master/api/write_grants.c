#include "master/api/write_grants.h"

#include <inttypes.h>

#include "common/env/clock.h"
#include "master/auth/issuer.h"
#include "master/chunks/cluster/cluster.h"
#include "master/store/chunks.h"

static bool is_open_for(const struct api *api, uint64_t chunk, uint64_t session)
{
    SCOPED_ARENA(arena);
    struct txn *txn;
    struct chunk_row row;
    if (store_begin_read(api->store, &txn, NULL) < 0)
        return false;
    bool open = chunks_get(txn, chunk, &arena, &row) && !row.sealed && row.writer == session;
    return store_end(txn, NULL) == 0 && open;
}

/* A grant could bring a deleted chunk back:
 *   1. This thread finds the chunk open, and stalls.
 *   2. The chunk is sealed and deleted. Its tombstone runs out, or its chunkserver restarts.
 *   3. This thread signs a grant with the time and the boots of now, and an append creates it.
 * So the time and the boots are taken before the chunk is found open. The job of step 2 then goes
 * to a boot that ends with its tombstone, or leaves one that outlasts the grant. */
static void grant_lease(const struct api *api, uint64_t session, struct chunk_lease *lease,
                        struct arena *arena)
{
    uint64_t since_ms = clock_ms();
    struct chunk_grant grant = {.kind = GRANT_WRITE, .chunk = lease->chunk, .to = lease->capacity};
    for (size_t i = 0; i < lease->chain_count; i++) {
        const struct server_info *server = &lease->chain[i];
        *ARENA_PUSH(arena, grant.chain) = (struct grant_member){
            server->id, cluster_boot_of(api->cluster, server->id), server->address,
            i < lease->tiers_count ? (uint32_t)lease->tiers[i] : 0};
    }
    if (is_open_for(api, lease->chunk, session))
        lease->grant = issuer_sign(api->issuer, grant, since_ms, arena);
}

void grants_for_results(struct http_exchange *exchange, uint64_t session, struct result *results,
                        size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (results[i].chunk)
            grant_lease(exchange->context, session, results[i].chunk, exchange->arena);
}

/* Chunk to the receipt that reaches furthest into it. */
static GHashTable *open_receipts(struct http_exchange *exchange,
                                 const struct change_request *request)
{
    const struct api *api = exchange->context;
    GHashTable *receipts = g_hash_table_new(g_int64_hash, g_int64_equal);
    for (size_t i = 0; i < MIN(request->receipts_count, COMMIT_EXTENTS_MAX); i++) {
        struct chunk_grant *receipt = ARENA_NEW(exchange->arena, struct chunk_grant, 1);
        if (issuer_open_receipt(api->issuer, request->receipts[i], exchange->arena, receipt) < 0)
            continue;
        const struct chunk_grant *other = g_hash_table_lookup(receipts, &receipt->chunk);
        if (!other || other->to < receipt->to)
            g_hash_table_insert(receipts, &receipt->chunk, receipt);
    }
    return receipts;
}

static const struct extent *find_unwritten(GHashTable *receipts, const struct op_commit *commit)
{
    for (size_t i = 0; i < commit->extents_count; i++) {
        const struct extent *extent = &commit->extents[i];
        const struct chunk_grant *receipt = g_hash_table_lookup(receipts, &extent->chunk);
        if (!receipt || extent->chunk_offset > receipt->to ||
            extent->length > receipt->to - extent->chunk_offset)
            return extent;
    }
    return NULL;
}

void grants_check_commits(struct http_exchange *exchange, const struct change_request *request,
                          struct result *results)
{
    const struct principal *principal = exchange->principal;
    if (request->receipts_count == 0 && principal->role == ROLE_ADMIN &&
        principal_is_unconfined(principal))
        return;
    g_autoptr(GHashTable) receipts = NULL;
    for (size_t i = 0; i < request->ops_count; i++) {
        if (!request->ops[i].commit)
            continue;
        receipts = receipts ? receipts : open_receipts(exchange, request);
        const struct extent *extent = find_unwritten(receipts, request->ops[i].commit);
        if (extent)
            results[i] = (struct result){
                .error = -EPERM,
                .message = arena_printf(exchange->arena,
                                        "no receipt shows that %" PRIu64 " bytes at %" PRIu64
                                        " of chunk %016" PRIx64 " were written",
                                        extent->length, extent->chunk_offset, extent->chunk)};
    }
}
