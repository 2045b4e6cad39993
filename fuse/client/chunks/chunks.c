#include "fuse/client/chunks/chunks.h"

#include "fuse/client/chunks/internal.h"

struct chunks *chunks_new(struct core *core, struct session *session)
{
    struct chunks *chunks = g_new(struct chunks, 1);
    *chunks = (struct chunks){.core = core, .session = session};
    copies_init(chunks);
    pieces_init(chunks);
    return chunks;
}

void chunks_free(struct chunks *chunks)
{
    pieces_free(chunks);
    copies_free(chunks);
    grant_drop_all(chunks);
    g_free(chunks);
}

void chunks_count(const struct chunks *chunks, struct client_counters *counters)
{
    counters->data_bytes = chunks->pieces.bytes;
}
