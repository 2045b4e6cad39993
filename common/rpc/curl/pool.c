/* The connections that a client keeps for its next requests. */
#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/rpc/curl/private.h"

enum {
    IDLE_PER_PEER_MAX = 64,
    WARNING_GAP_MS = 60000,
};

/* Closes the connections of one peer that have been idle since before `*before_ms`. */
static gboolean sweep_peer(void *address, void *queue, void *before_ms)
{
    (void)address;
    struct http_transfer *oldest;
    while ((oldest = g_queue_peek_tail(queue)) && oldest->idle_since_ms < *(uint64_t *)before_ms)
        http_handle_free(g_queue_pop_tail_link(queue)->data);
    return oldest == NULL;
}

struct http_transfer *http_pool_take(struct http_client *http, const char *address, bool to_master)
{
    pthread_mutex_lock(&http->lock);
    GQueue *queue = g_hash_table_lookup(http->idle, address);
    GList *link = queue ? g_queue_pop_head_link(queue) : NULL;
    pthread_mutex_unlock(&http->lock);
    if (link && http_speech_is_current(link->data, to_master))
        return link->data;
    if (link)
        http_handle_free(link->data);
    return http_handle_new(http, address, to_master);
}

void http_pool_return(struct http_transfer *transfer)
{
    struct http_client *http = transfer->http;
    uint64_t now_ms = transfer->idle_since_ms = clock_ms();
    pthread_mutex_lock(&http->lock);
    GQueue *queue = g_hash_table_lookup(http->idle, transfer->address);
    if (!queue) {
        queue = g_new0(GQueue, 1);
        g_hash_table_insert(http->idle, g_strdup(transfer->address), queue);
    }
    g_queue_push_head_link(queue, &transfer->link);
    GList *surplus = queue->length > IDLE_PER_PEER_MAX ? g_queue_pop_tail_link(queue) : NULL;
    if (now_ms > http->swept_ms + HTTP_POOL_IDLE_MS) {
        g_hash_table_foreach_remove(http->idle, sweep_peer, &http->swept_ms);
        http->swept_ms = now_ms;
    }
    pthread_mutex_unlock(&http->lock);
    if (surplus)
        http_handle_free(surplus->data);
}

void http_pool_give_back(struct http_client *http)
{
    uint64_t now_ms = clock_ms();
    pthread_mutex_lock(&http->lock);
    g_hash_table_foreach_remove(http->idle, sweep_peer, &(uint64_t){UINT64_MAX});
    bool tell = now_ms >= http->quiet_until_ms;
    if (tell)
        http->quiet_until_ms = now_ms + WARNING_GAP_MS;
    pthread_mutex_unlock(&http->lock);
    if (tell)
        log_warning("no file descriptor is left for a new connection, so requests wait; raise the "
                    "limit (ulimit -n, or LimitNOFILE under systemd)");
}

void http_pool_init(struct http_client *http)
{
    pthread_mutex_init(&http->lock, NULL);
    http->idle = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    http->swept_ms = clock_ms();
}

void http_pool_destroy(struct http_client *http)
{
    g_hash_table_foreach_remove(http->idle, sweep_peer, &(uint64_t){UINT64_MAX});
    g_hash_table_destroy(http->idle);
    pthread_mutex_destroy(&http->lock);
}
