#include "chunkd/api/gatherer.h"

#include "chunkd/api/chunkd.h"
#include "chunkd/api/peers.h"

enum {
    INDEXES_MAX = 2048, /* of 4 KiB for a chunk of 64 MiB */
};

struct gatherer {
    struct chunk_store *store;
    struct peers *peers;
    pthread_mutex_t lock; /* guards the next */
    GHashTable *indexes;  /* by chunk; they never change */
};

struct gathering {
    struct gatherer *gatherer;
    uint64_t chunk;
    const struct chunk_handle *handle; /* NULL without a copy */
};

struct gatherer *gatherer_new(struct chunkd *chunkd)
{
    struct gatherer *gatherer = g_new(struct gatherer, 1);
    *gatherer = (struct gatherer){
        chunkd->store, peers_new(chunkd), PTHREAD_MUTEX_INITIALIZER,
        g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, frame_index_unref)};
    return gatherer;
}

void gatherer_free(struct gatherer *gatherer)
{
    g_hash_table_destroy(gatherer->indexes);
    pthread_mutex_destroy(&gatherer->lock);
    peers_free(gatherer->peers);
    g_free(gatherer);
}

static int read_stored(void *context, uint32_t first, uint32_t count, uint8_t *payload,
                       struct error *error)
{
    const struct gathering *gathering = context;
    struct peers *peers = gathering->gatherer->peers;
    g_autofree bool *have = g_new0(bool, count);
    uint32_t intact = 0;
    if (gathering->handle)
        chunk_handle_read(gathering->handle, first, count, payload, have, NULL);
    while (intact < count && have[intact])
        intact++;
    if (intact == count)
        return 0;
    if (gathering->handle)
        peers_report_own_damage(peers, gathering->chunk, first + intact);
    const struct chunk_read read = {.chunk = gathering->chunk,
                                    .first_slice = first,
                                    .count = count,
                                    .payload = payload,
                                    .have = have};
    return peers_read(peers, read, gathering->handle != NULL, error);
}

static int find_index(struct gathering *gathering, struct frame_source *source,
                      struct frame_index **index, struct error *error)
{
    struct gatherer *gatherer = gathering->gatherer;
    pthread_mutex_lock(&gatherer->lock);
    *index = g_hash_table_lookup(gatherer->indexes, &source->chunk);
    if (*index)
        g_atomic_rc_box_acquire(*index);
    pthread_mutex_unlock(&gatherer->lock);
    if (*index)
        return 0;

    struct stored_chunk own;
    int code = 0;
    if (gathering->handle && chunk_index_get(gatherer->store->index, source->chunk, &own))
        source->slices = own.label.number;
    else
        code = peers_measure(gatherer->peers, source->chunk, &source->slices, error);
    if (code || (code = frame_index_read(source, index, error)))
        return code;
    pthread_mutex_lock(&gatherer->lock);
    if (g_hash_table_size(gatherer->indexes) >= INDEXES_MAX)
        g_hash_table_remove_all(gatherer->indexes);
    g_hash_table_replace(gatherer->indexes, g_memdup2(&source->chunk, sizeof source->chunk),
                         g_atomic_rc_box_acquire(*index));
    pthread_mutex_unlock(&gatherer->lock);
    return 0;
}

int gatherer_fetch(struct gatherer *gatherer, uint64_t chunk, const struct chunk_handle *own,
                   uint32_t first, uint32_t count, struct frame_run *run, struct error *error)
{
    struct gathering gathering = {gatherer, chunk, own};
    struct frame_source source = {.chunk = chunk, .read = read_stored, .context = &gathering};
    struct frame_index *index = NULL;
    *run = (struct frame_run){0};
    int code = find_index(&gathering, &source, &index, error);
    if (code == 0 && first < index->slices && count > 0)
        code =
            frame_index_fetch(&source, index, first, MIN(count, index->slices - first), run, error);
    frame_index_unref(index);
    return code;
}
