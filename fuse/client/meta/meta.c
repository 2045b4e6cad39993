#include "fuse/client/meta/meta.h"

#include "fuse/client/meta/internal.h"

struct meta *meta_new(struct core *core, struct session *session, struct chunks *chunks)
{
    struct meta *meta = g_new0(struct meta, 1);
    meta->core = core;
    meta->session = session;
    meta->chunks = chunks;
    nodes_init(meta);
    recalls_init(meta);
    pthread_cond_init(&meta->pending.progress, NULL);
    return meta;
}

void meta_free(struct meta *meta)
{
    pthread_cond_destroy(&meta->pending.progress);
    recalls_free(meta);
    nodes_free(meta);
    g_free(meta);
}

void meta_count(const struct meta *meta, struct client_counters *counters)
{
    counters->cached_inodes = g_hash_table_size(meta->nodes.table);
    counters->cached_bytes = meta->nodes.bytes;
}
