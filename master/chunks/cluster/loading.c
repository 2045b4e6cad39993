#include "master/chunks/cluster/loading.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/chunk_table.h"
#include "master/chunks/cluster/server_rows.h"
#include "master/store/chunks.h"
#include "master/store/cluster_time.h"
#include "master/store/health.h"

struct stored {
    uint64_t id;
    struct chunk_row row;
};

struct rows {
    struct arena arena;
    struct stored *items;
    size_t items_count;
    bool damaged; /* some could not be read */
};

void loading_note_change(struct cluster *cluster, uint64_t id)
{
    if (cluster->loading.changed && !g_hash_table_contains(cluster->loading.changed, &id))
        g_hash_table_add(cluster->loading.changed, g_memdup2(&id, sizeof id));
}

void loading_clear(struct loading *loading)
{
    g_clear_pointer(&loading->changed, g_hash_table_destroy);
}

/* The copies of the chunks on a damaged page would pass for orphans. */
static void keep_orphans(struct census *census)
{
    if (census->orphans_kept_until != UINT64_MAX)
        log_error("the store is damaged: some of its chunks cannot be read. Their copies are "
                  "kept. " STORE_DAMAGE_ADVICE);
    census->orphans_kept_until = UINT64_MAX;
    for (size_t i = 0; i < census->servers->len; i++)
        id_queue_clear(&server_at(census, i)->orphans);
}

/* A deleted chunk could come back, and a changed one go back:
 *   1. This thread reads the chunk's row.
 *   2. A commit deletes or changes it, and the census hears of that.
 *   3. This thread gets the lock.
 * So the rows of chunks that commits have told of are passed over. */
static void take_rows(struct cluster *cluster, struct rows *rows)
{
    cluster_lock(cluster);
    GHashTable *changed = cluster->loading.changed;
    for (size_t i = 0; changed && i < rows->items_count; i++)
        if (!g_hash_table_contains(changed, &rows->items[i].id))
            chunk_update(cluster->census, rows->items[i].id, &rows->items[i].row);
    if (rows->damaged)
        keep_orphans(cluster->census);
    cluster_unlock(cluster);
    arena_free(&rows->arena);
}

/* A fragment without its whole would pass for one that nobody needs. */
static void read_row(struct txn *txn, uint64_t id, struct rows *rows)
{
    struct stored its = {.id = id}, whole = {0};
    if (!chunks_get(txn, id, &rows->arena, &its.row))
        return;
    whole.id = its.row.whole;
    if (whole.id && chunks_get(txn, whole.id, &rows->arena, &whole.row))
        *ARENA_PUSH(&rows->arena, rows->items) = whole;
    *ARENA_PUSH(&rows->arena, rows->items) = its;
}

/* The row of a whole makes its fragments known, but not their SHA-256. */
static bool is_loaded(const struct census *census, uint64_t id)
{
    const struct chunk *chunk = chunk_find(census, id);
    return chunk && (!chunk->erasure.is_fragment || chunk->digest_stored);
}

void loading_fetch(struct cluster *cluster, const uint64_t *ids, size_t count, size_t stride)
{
    if (!cluster->loading.unfinished || count == 0)
        return;
    struct rows rows = {0};
    uint64_t *wanted = NULL;
    size_t wanted_count = 0;
    cluster_lock(cluster);
    for (size_t i = 0; i < count; i++) {
        uint64_t id = G_STRUCT_MEMBER(uint64_t, ids, i * stride);
        if (!is_loaded(cluster->census, id))
            *ARENA_PUSH(&rows.arena, wanted) = id;
    }
    cluster_unlock(cluster);
    if (wanted_count == 0)
        return;
    struct txn *txn;
    int code = store_begin_read(cluster->store, &txn, NULL);
    for (size_t i = 0; code == 0 && i < wanted_count; i++)
        read_row(txn, wanted[i], &rows);
    rows.damaged = code < 0 || store_end(txn, NULL) < 0;
    take_rows(cluster, &rows);
}

static int read_batch(struct cluster *cluster, bool (*next)(struct scan *scan), struct rows *rows,
                      struct error *error)
{
    size_t most = cluster->census->settings.census_batch;
    struct txn *txn;
    struct scan scan;
    int code = store_begin_read(cluster->store, &txn, error);
    if (code < 0)
        return code;
    rows->items = ARENA_NEW(&rows->arena, struct stored, MIN(most, store_count(txn, TABLE_CHUNKS)));
    most = MIN(most, store_count(txn, TABLE_CHUNKS));
    scan_start(&scan, txn, TABLE_CHUNKS, KEY(cluster->loading.next_id), 0);
    for (rows->items_count = 0; rows->items_count < most && next(&scan); rows->items_count++) {
        rows->items[rows->items_count].id = key_number(&scan.key, 0);
        scan_row(&scan, &rows->arena, &rows->items[rows->items_count].row);
    }
    return store_end(txn, error);
}

static void finish(struct cluster *cluster)
{
    cluster_lock(cluster);
    loading_clear(&cluster->loading);
    cluster->loading.unfinished = cluster->census->loading = false;
    servers_review(cluster->census);
    census_survey(cluster->census, true);
    pthread_cond_broadcast(&cluster->progress);
    cluster_unlock(cluster);
}

int loading_step(struct cluster *cluster, struct error *error)
{
    struct rows rows = {0};
    rows.damaged = read_batch(cluster, scan_next, &rows, error) < 0;
    int code = rows.damaged ? read_batch(cluster, scan_next_intact, &rows, error) : 0;
    if (code < 0) {
        arena_free(&rows.arena);
        return code;
    }
    bool last = rows.items_count < cluster->census->settings.census_batch;
    if (!last)
        cluster->loading.next_id = rows.items[rows.items_count - 1].id + 1;
    take_rows(cluster, &rows);
    if (last)
        finish(cluster);
    return 0;
}

static int load_servers(struct cluster *cluster, struct error *error)
{
    struct census *census = cluster->census;
    struct txn *txn;
    struct scan scan;
    int code = store_begin_read(cluster->store, &txn, error);
    if (code < 0)
        return code;
    uint64_t restored = clock_to_ms(store_header(txn)->restored);
    uint64_t since_ms = cluster_time_since(txn, restored);
    uint64_t grace_ms = restored ? census->settings.restore_grace_ms : 0;
    if (since_ms < grace_ms)
        census->orphans_kept_until = census->now + grace_ms - since_ms;
    for (scan_start(&scan, txn, TABLE_SERVERS, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct server_row row;
        scan_row(&scan, &arena, &row);
        if (row.server.id)
            server_rows_take(cluster, &row);
    }
    return store_end(txn, error);
}

/* The next id tells the format, which decides what chunkservers are let in. The open chunks must be
 * there when a member of their chains goes. What cannot be read here, the walk finds. */
static void load_urgent_chunks(struct cluster *cluster)
{
    struct rows rows = {0};
    struct txn *txn;
    struct scan scan;
    if (store_begin_read(cluster->store, &txn, NULL) < 0)
        return;
    chunk_format_note(cluster->census, chunks_next_id(txn));
    for (scan_start(&scan, txn, TABLE_OPEN_CHUNKS, NULL, 0); scan_next(&scan);)
        read_row(txn, key_number(&scan.key, 1), &rows);
    store_end(txn, NULL);
    take_rows(cluster, &rows);
}

int loading_begin(struct cluster *cluster, struct error *error)
{
    cluster->loading.changed = g_hash_table_new_full(census_hash_id, g_int64_equal, g_free, NULL);
    cluster->loading.unfinished = cluster->census->loading = true;
    census_survey(cluster->census, true);
    int code = load_servers(cluster, error);
    if (code == 0)
        code = loading_step(cluster, error);
    if (code == 0 && cluster->loading.unfinished) {
        servers_review(cluster->census);
        load_urgent_chunks(cluster);
    }
    return code;
}
