#include "master/chunks/cluster/chunk_news.h"

#include "common/base/log.h"
#include "master/chunks/census/chunk_table.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/census/places.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/store/chunks.h"

enum {
    ROWS_AT_ONCE = 1024
};

struct changed_chunk {
    uint64_t id;
    bool exists;
    struct chunk_row row;
};

struct new_policy {
    uint32_t number;
    struct policy_row row;
};

struct item {
    struct arena arena;
    struct hold_list *holds; /* NULL unless they have changed */
    struct new_policy *policies;
    size_t policies_count;
    struct changed_chunk *chunks;
    size_t count;
};

static void item_free(void *item)
{
    arena_free(&((struct item *)item)->arena);
    g_free(item);
}

void chunk_news_init(struct chunk_news *news)
{
    pthread_mutex_init(&news->mutex, NULL);
}

void chunk_news_clear(struct chunk_news *news)
{
    g_queue_clear_full(&news->queue, item_free);
    id_queue_clear(&news->unread);
    pthread_mutex_destroy(&news->mutex);
}

static uint64_t disk_bytes_of(const struct changed_chunk *changed)
{
    return changed->exists ? chunk_disk_bytes(changed->id, chunks_stored_length(&changed->row)) : 0;
}

static void take_item(struct cluster *cluster, const struct item *item)
{
    struct census *census = cluster->census;
    for (size_t i = 0; i < item->policies_count; i++)
        places_learn(census, item->policies[i].number, &item->policies[i].row);
    if (item->holds) {
        census_holds_set(census, item->holds);
        pthread_cond_broadcast(&cluster->progress);
    }
    for (const struct changed_chunk *at = item->chunks; at < item->chunks + item->count; at++) {
        const struct chunk *old = chunk_find(census, at->id);
        uint64_t had = old ? MIN(chunk_disk_bytes(old->id, old->length), disk_bytes_of(at)) : 0;
        cluster->news.growth_bound -= had;
        cluster->news.growth += disk_bytes_of(at) - had;
        loading_note_change(cluster, at->id);
        chunk_update(census, at->id, at->exists ? &at->row : NULL);
    }
}

void chunk_news_take(struct cluster *cluster)
{
    struct chunk_news *news = &cluster->news;
    uint64_t position = news->position;
    if (news->any) {
        pthread_mutex_lock(&news->mutex);
        GQueue taken = news->queue;
        g_queue_init(&news->queue);
        news->any = false;
        pthread_mutex_unlock(&news->mutex);
        for (const GList *link = taken.head; link; link = link->next)
            take_item(cluster, link->data);
        g_queue_clear_full(&taken, item_free);
    }
    cluster->published = position;
}

/* False if the store could not be read, and then the item is freed. */
static bool leave(struct chunk_news *news, struct item *item, int code)
{
    if (code < 0) {
        item_free(item);
        return false;
    }
    for (size_t i = 0; i < item->count; i++)
        news->growth_bound += disk_bytes_of(&item->chunks[i]);
    pthread_mutex_lock(&news->mutex);
    g_queue_push_tail(&news->queue, item);
    news->any = true;
    pthread_mutex_unlock(&news->mutex);
    return true;
}

/* If they cannot be read, the next commit tries again. `apply` deletes no chunk meanwhile. */
static void read_holds(struct cluster *cluster)
{
    struct item *item = g_new0(struct item, 1);
    item->holds = ARENA_NEW(&item->arena, struct hold_list, 1);
    struct txn *txn;
    int code = store_begin_read(cluster->store, &txn, NULL);
    if (code == 0) {
        holds_list(txn, &item->arena, item->holds);
        code = store_end(txn, NULL);
    }
    cluster->news.holds_are_current = leave(&cluster->news, item, code);
}

/* If they cannot be read, the next commit tries again. Meanwhile their places are not heeded. */
static void read_policies(struct cluster *cluster)
{
    struct chunk_news *news = &cluster->news;
    struct item *item = g_new0(struct item, 1);
    uint64_t next = news->next_policy;
    struct txn *txn;
    int code = store_begin_read(cluster->store, &txn, NULL);
    if (code == 0) {
        struct scan scan;
        for (scan_start(&scan, txn, TABLE_POLICIES, KEY(next), 0); scan_next(&scan);) {
            struct new_policy *policy = ARENA_PUSH(&item->arena, item->policies);
            policy->number = (uint32_t)key_number(&scan.key, 0);
            scan_row(&scan, &item->arena, &policy->row);
            next = policy->number + 1;
        }
        code = store_end(txn, NULL);
    }
    news->policies_are_current = leave(news, item, code);
    if (news->policies_are_current)
        news->next_policy = next;
}

/* A row that cannot be read must not pass for a deleted one, or its copies would go. */
static void read_chunks(struct cluster *cluster, const uint64_t *ids, size_t count)
{
    struct item *item = g_new0(struct item, 1);
    item->chunks = ARENA_NEW(&item->arena, struct changed_chunk, count);
    item->count = count;
    struct error error;
    struct txn *txn = NULL;
    int code = store_begin_read(cluster->store, &txn, &error);
    for (size_t i = 0; code == 0 && i < count; i++) {
        item->chunks[i].id = ids[i];
        item->chunks[i].exists = chunks_get(txn, ids[i], &item->arena, &item->chunks[i].row);
    }
    if (code == 0)
        code = store_end(txn, &error);
    if (leave(&cluster->news, item, code))
        return;
    log_error("cannot read the rows of changed chunks: %s", error.message);
    for (size_t i = 0; i < count; i++)
        id_queue_push(&cluster->news.unread, ids[i]);
    cluster->news.has_gaps = true;
}

void cluster_holds_changed(struct cluster *cluster)
{
    cluster->news.holds_are_current = false;
}

void cluster_policies_changed(struct cluster *cluster)
{
    cluster->news.policies_are_current = false;
}

void cluster_chunks_changed(struct cluster *cluster, const uint64_t *chunks, size_t count)
{
    struct chunk_news *news = &cluster->news;
    if (!news->holds_are_current)
        read_holds(cluster);
    if (!news->policies_are_current)
        read_policies(cluster);
    for (size_t done = 0; done < count; done += ROWS_AT_ONCE)
        read_chunks(cluster, chunks + done, MIN(count - done, ROWS_AT_ONCE));
    for (size_t left = news->unread.count; left > 0; left--)
        read_chunks(cluster, &(uint64_t){id_queue_pop(&news->unread)}, 1);
    news->position = journal_position(cluster->journal);

    /* The last gap is closed only once its row is in the census. */
    bool taken = news->any && cluster_try_lock(cluster);
    if (taken)
        cluster_unlock(cluster);
    if (taken || !news->any)
        news->has_gaps = news->unread.count > 0;
}
