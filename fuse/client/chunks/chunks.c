#include "fuse/client/chunks/chunks.h"

#include "fuse/client/chunks/internal.h"
#include "fuse/client/core/core.h"

struct chunks *chunks_new(struct core *core, struct session *session)
{
    struct chunks *chunks = g_new(struct chunks, 1);
    *chunks = (struct chunks){.core = core, .session = session};
    copies_init(chunks);
    pieces_init(chunks);
    return chunks;
}

void chunks_open_disk_cache(struct chunks *chunks, uint64_t cluster)
{
    const struct client_settings *settings = &chunks->core->settings;
    if (settings->cache_dir && *settings->cache_dir)
        chunks->disk = disk_cache_open(settings->cache_dir, settings->cache_size, cluster);
}

void chunks_free(struct chunks *chunks)
{
    disk_cache_close(chunks->disk);
    pieces_free(chunks);
    copies_free(chunks);
    grant_drop_all(chunks);
    g_free(chunks);
}

void chunks_count(const struct chunks *chunks, struct client_counters *counters)
{
    counters->data_bytes = chunks->pieces.bytes;
    if (chunks->disk)
        counters->disk = disk_cache_count(chunks->disk);
}
