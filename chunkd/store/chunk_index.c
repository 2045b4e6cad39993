#include "chunkd/store/chunk_index.h"

#include <string.h>

struct change {
    uint64_t id;
    uint64_t report; /* the one that told of it, or 0 */
    bool has_sha256;
    uint8_t sha256[SHA256_SIZE];
};

struct chunk_index {
    struct wakeup *urgent;
    pthread_mutex_t lock; /* guards the rest */
    GTree *chunks;        /* &label.id -> struct stored_chunk */
    GHashTable *changes;  /* &id -> struct change */
    uint64_t reports;
};

static int compare_ids(const void *a, const void *b, void *unused)
{
    (void)unused;
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

struct chunk_index *chunk_index_new(struct wakeup *urgent)
{
    struct chunk_index *index = g_new(struct chunk_index, 1);
    *index = (struct chunk_index){
        .urgent = urgent,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .chunks = g_tree_new_full(compare_ids, NULL, NULL, g_free),
        .changes = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free)};
    return index;
}

void chunk_index_free(struct chunk_index *index)
{
    g_tree_destroy(index->chunks);
    g_hash_table_destroy(index->changes);
    pthread_mutex_destroy(&index->lock);
    g_free(index);
}

bool chunk_index_get(struct chunk_index *index, uint64_t id, struct stored_chunk *chunk)
{
    pthread_mutex_lock(&index->lock);
    const struct stored_chunk *found = g_tree_lookup(index->chunks, &id);
    if (found)
        *chunk = *found;
    pthread_mutex_unlock(&index->lock);
    return found != NULL;
}

bool chunk_index_next(struct chunk_index *index, uint64_t id, struct stored_chunk *chunk)
{
    pthread_mutex_lock(&index->lock);
    GTreeNode *node = g_tree_upper_bound(index->chunks, &id);
    if (!node)
        node = g_tree_node_first(index->chunks);
    if (node)
        *chunk = *(struct stored_chunk *)g_tree_node_value(node);
    pthread_mutex_unlock(&index->lock);
    return node != NULL;
}

static void note_change(struct chunk_index *index, uint64_t id, const uint8_t *sha256)
{
    struct change *change = g_hash_table_lookup(index->changes, &id);
    if (!change) {
        change = g_new(struct change, 1);
        change->id = id;
        g_hash_table_insert(index->changes, &change->id, change);
    }
    change->report = 0;
    change->has_sha256 = sha256 != NULL;
    if (sha256)
        memcpy(change->sha256, sha256, SHA256_SIZE);
}

static void account(const struct stored_chunk *chunk, int64_t sign)
{
    chunk->disk->used += sign * (int64_t)chunk_file_size(chunk->label.id, chunk->slices);
    chunk->disk->chunks += (uint64_t)sign;
}

bool chunk_index_put(struct chunk_index *index, const struct stored_chunk *chunk, enum news news,
                     const uint8_t *sha256)
{
    pthread_mutex_lock(&index->lock);
    bool serving = chunk->disk->state == DISK_SERVING;
    if (serving) {
        struct stored_chunk *entry = g_tree_lookup(index->chunks, &chunk->label.id);
        account(chunk, 1);
        if (entry) {
            account(entry, -1);
            *entry = *chunk;
        } else {
            entry = g_memdup2(chunk, sizeof *chunk);
            g_tree_insert(index->chunks, &entry->label.id, entry);
        }
        if (news != NEWS_NONE)
            note_change(index, chunk->label.id, sha256);
    }
    pthread_mutex_unlock(&index->lock);
    if (news == NEWS_URGENT)
        wakeup_signal(index->urgent);
    return serving;
}

static void remove_locked(struct chunk_index *index, uint64_t id)
{
    const struct stored_chunk *entry = g_tree_lookup(index->chunks, &id);
    if (entry)
        account(entry, -1);
    g_tree_remove(index->chunks, &id);
    note_change(index, id, NULL);
}

void chunk_index_remove(struct chunk_index *index, uint64_t id)
{
    pthread_mutex_lock(&index->lock);
    remove_locked(index, id);
    pthread_mutex_unlock(&index->lock);
    wakeup_signal(index->urgent);
}

void chunk_index_remove_disk(struct chunk_index *index, const struct disk *disk)
{
    pthread_mutex_lock(&index->lock);
    for (GTreeNode *node = g_tree_node_first(index->chunks); node && disk->chunks;) {
        const struct stored_chunk *chunk = g_tree_node_value(node);
        uint64_t id = chunk->label.id;
        if (chunk->disk == disk) {
            remove_locked(index, id);
            node = g_tree_upper_bound(index->chunks, &id);
        } else {
            node = g_tree_node_next(node);
        }
    }
    pthread_mutex_unlock(&index->lock);
    wakeup_signal(index->urgent);
}

/* Unlike note_change, it keeps a SHA-256 that the master has yet to hear of. */
static void repeat_report(struct chunk_index *index, uint64_t id)
{
    struct change *change = g_hash_table_lookup(index->changes, &id);
    if (change)
        change->report = 0;
    else
        note_change(index, id, NULL);
}

void chunk_index_hand_over(struct chunk_index *index, uint64_t id, const struct disk *disk)
{
    pthread_mutex_lock(&index->lock);
    struct stored_chunk *chunk = g_tree_lookup(index->chunks, &id);
    if (chunk && chunk->disk == disk && disk_is_leaving(disk) && !chunk->stranded) {
        chunk->stranded = chunk->label.kind == CHUNK_FILE_SEALED;
        repeat_report(index, id);
    }
    pthread_mutex_unlock(&index->lock);
}

void chunk_index_keep_disk(struct chunk_index *index, const struct disk *disk)
{
    pthread_mutex_lock(&index->lock);
    for (GTreeNode *node = g_tree_node_first(index->chunks); node; node = g_tree_node_next(node)) {
        struct stored_chunk *chunk = g_tree_node_value(node);
        if (chunk->disk == disk && chunk->stranded) {
            chunk->stranded = false;
            repeat_report(index, chunk->label.id);
        }
    }
    pthread_mutex_unlock(&index->lock);
}

static void describe(const struct stored_chunk *chunk, struct arena *arena,
                     struct chunk_report *report)
{
    report->chunk = chunk->label.id;
    report->slices = chunk->slices;
    report->sealed = chunk->label.kind == CHUNK_FILE_SEALED;
    report->inherited = chunk->inherited && !report->sealed;
    bool leaving = disk_is_leaving(chunk->disk);
    report->unwanted =
        report->sealed ? leaving && chunk->stranded : leaving || chunk->disk->vacating;
    report->tier = chunk->disk->tier;
    report->different = chunk->label.different;
    for (size_t i = 0; i < chunk->damaged_count; i++)
        *ARENA_PUSH(arena, report->damaged) = chunk->damaged[i];
}

static bool report_changes(struct chunk_index *index, size_t limit, struct arena *arena,
                           struct heartbeat *heartbeat)
{
    GHashTableIter each;
    void *value;
    g_hash_table_iter_init(&each, index->changes);
    for (size_t count = 0; g_hash_table_iter_next(&each, NULL, &value); count++) {
        if (count == limit)
            return false;
        struct change *change = value;
        change->report = index->reports;
        struct chunk_report *report = ARENA_PUSH(arena, heartbeat->chunks);
        const struct stored_chunk *chunk = g_tree_lookup(index->chunks, &change->id);
        if (chunk)
            describe(chunk, arena, report);
        else
            *report = (struct chunk_report){.chunk = change->id, .gone = true};
        if (change->has_sha256)
            report->sha256 =
                (struct bytes){arena_copy(arena, change->sha256, SHA256_SIZE), SHA256_SIZE};
    }
    return true;
}

static void report_page(struct chunk_index *index, size_t limit, struct arena *arena,
                        struct heartbeat *heartbeat)
{
    GTreeNode *node = g_tree_lower_bound(index->chunks, &heartbeat->page_from);
    for (size_t count = 0; node && count < limit; count++, node = g_tree_node_next(node)) {
        const struct stored_chunk *chunk = g_tree_node_value(node);
        const struct change *change = g_hash_table_lookup(index->changes, &chunk->label.id);
        if (!change || change->report != index->reports)
            describe(chunk, arena, ARENA_PUSH(arena, heartbeat->chunks));
    }
    heartbeat->page_to = node ? *(uint64_t *)g_tree_node_key(node) - 1 : UINT64_MAX;
}

bool chunk_index_report(struct chunk_index *index, size_t limit, struct arena *arena,
                        struct heartbeat *heartbeat)
{
    pthread_mutex_lock(&index->lock);
    index->reports++;
    bool complete = report_changes(index, limit, arena, heartbeat);
    if (heartbeat->page)
        report_page(index, limit, arena, heartbeat);
    pthread_mutex_unlock(&index->lock);
    return complete;
}

static gboolean was_in_report(void *id, void *change, void *report)
{
    (void)id;
    return ((struct change *)change)->report == *(uint64_t *)report;
}

void chunk_index_reported(struct chunk_index *index)
{
    pthread_mutex_lock(&index->lock);
    g_hash_table_foreach_remove(index->changes, was_in_report, &index->reports);
    pthread_mutex_unlock(&index->lock);
}
