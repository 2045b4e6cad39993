/* How far away each peer is. The kernel times its own packets, so neither a peer's load nor its
 * disks count. Queues on the way do, which is why the least figure is kept. */
#include <linux/tcp.h>
#include <netinet/in.h>

#include "common/env/clock.h"
#include "common/rpc/curl/private.h"

enum {
    SAMPLE_GAP_MS = 1000 /* on one connection */
};

static uint32_t find(const struct http_client *http, const char *address)
{
    return GPOINTER_TO_UINT(g_hash_table_lookup(http->round_trips, address));
}

void http_round_trip_sample(struct http_transfer *transfer, int fd)
{
    struct http_client *http = transfer->http;
    struct tcp_info info = {0};
    uint64_t now_ms = clock_ms();
    if (now_ms < transfer->next_sample_ms ||
        getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info}) != 0 ||
        info.tcpi_min_rtt == UINT32_MAX)
        return;
    transfer->next_sample_ms = now_ms + SAMPLE_GAP_MS;
    uint32_t sample_us = MAX(info.tcpi_min_rtt, 1U);
    pthread_mutex_lock(&http->lock);
    uint32_t least_us = find(http, transfer->address);
    if (least_us == 0 || sample_us < least_us)
        g_hash_table_insert(http->round_trips, g_strdup(transfer->address),
                            GUINT_TO_POINTER(sample_us));
    pthread_mutex_unlock(&http->lock);
}

uint32_t http_client_round_trip_us(struct http_client *http, const char *address)
{
    pthread_mutex_lock(&http->lock);
    uint32_t least_us = find(http, address);
    pthread_mutex_unlock(&http->lock);
    return least_us;
}
