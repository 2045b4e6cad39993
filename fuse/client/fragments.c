#include "fuse/client/fragments.h"

#include <inttypes.h>

#include "common/stripe_read.h"
#include "fuse/client/location.h"
#include "fuse/client/state.h"

enum {
    RELOCATE_MS = 2000 /* how often we ask whether a fragment that we miss has been replaced */
};

/* A server's address may change while the mutex is dropped. */
struct source {
    char address[ADDRESS_MAX]; /* first, so that a read's address leads here */
    struct server *server;
};

struct fetch {
    struct client *client;
    const struct caller *caller;
};

static struct server *server_of(const struct chunk_read *read)
{
    return ((const struct source *)(const void *)read->address)->server;
}

/* Called without the mutex. */
static int transfer(void *context, struct chunk_read *reads, struct chunk_outcome *outcomes,
                    size_t count)
{
    const struct fetch *fetch = context;
    struct client *client = fetch->client;
    client_enter(client);
    for (size_t i = 0; i < count; i++)
        location_begin_read(client, server_of(&reads[i]), &reads[i]);
    pthread_mutex_unlock(&client->mutex);
    chunk_transfer_read_all(client->http, reads, outcomes, count, fetch->caller);
    int result = 0;
    client_enter(client);
    for (size_t i = 0; i < count; i++) {
        int code = location_end_read(client, server_of(&reads[i]), &reads[i], &outcomes[i]);
        if (code == -EINTR || code == -ETIMEDOUT)
            result = code;
    }
    pthread_mutex_unlock(&client->mutex);
    return result;
}

static void find_sources(struct client *client, uint64_t chunk, struct arena *arena,
                         struct fragment_source *fragment)
{
    const struct location *location = g_hash_table_lookup(client->copies.locations, &chunk);
    struct location left = location ? *location : (struct location){0};
    *fragment = (struct fragment_source){.chunk = chunk, .doubtful = true, .lost = left.lost};
    while (left.count && fragment->address_count < FRAGMENT_SOURCES_MAX) {
        struct source *source = ARENA_NEW(arena, struct source, 1);
        source->server = location_take_best(client, &left, 0);
        g_strlcpy(source->address, source->server->address, sizeof source->address);
        fragment->addresses[fragment->address_count++] = source->address;
        fragment->doubtful &= location_is_doubtful(client, source->server);
    }
}

int fragments_fetch(struct client *client, const struct caller *caller, struct slice_range range,
                    uint8_t *payload)
{
    SCOPED_ARENA(arena);
    const struct location *location = g_hash_table_lookup(client->copies.locations, &range.chunk);
    uint64_t learned_ms = location->learned_ms;
    struct stripe_reader reader = {.shape = {location->coding, slices_for(location->length)},
                                   .transfer = transfer,
                                   .context = &(struct fetch){client, caller}};
    for (unsigned i = 0; i < policy_fragments(location->coding); i++)
        find_sources(client, location->fragments[i], &arena, &reader.fragments[i]);

    struct error error;
    pthread_mutex_unlock(&client->mutex);
    int code = stripe_read(&reader, range.first, range.count, payload, &error);
    client_enter(client);
    if (code == -E_DAMAGED || code == -E_UNREACHABLE) {
        log_debug("reading chunk %016" PRIx64 ": %s", range.chunk, error.message);
        g_hash_table_remove(client->copies.locations, &range.chunk);
    } else if (reader.computed && clock_ms() - learned_ms > RELOCATE_MS) {
        location_refresh(client, range.chunk);
    }
    return code;
}
