#include "chunkd/api/transfers.h"

#include <string.h>

#include "common/env/clock.h"

enum {
    BUSY_PAUSE_MS = 10,
    KEPT_SHARE = 4,    /* of the places: these are kept for modest callers, and for other disks */
    MODEST_SHARE = 64, /* a caller is modest while it has less */
};

struct transfer_caller {
    uint32_t count;
    char host[];
};

struct transfers {
    struct chunk_store *store;
    const struct chunkd_settings *settings;
    pthread_mutex_t lock; /* guards the rest, and the disks' counts */
    uint32_t count;
    GHashTable *callers; /* host -> struct transfer_caller, while it has a place */
};

struct transfers *transfers_new(struct chunk_store *store, const struct chunkd_settings *settings)
{
    struct transfers *transfers = g_new(struct transfers, 1);
    *transfers =
        (struct transfers){store, settings, PTHREAD_MUTEX_INITIALIZER,
                           .callers = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, g_free)};
    return transfers;
}

void transfers_free(struct transfers *transfers)
{
    g_hash_table_destroy(transfers->callers);
    pthread_mutex_destroy(&transfers->lock);
    g_free(transfers);
}

uint32_t transfers_count(struct transfers *transfers)
{
    pthread_mutex_lock(&transfers->lock);
    uint32_t count = transfers->count;
    pthread_mutex_unlock(&transfers->lock);
    return count;
}

static int find_place(const struct transfers *transfers, const struct transfer_place *place,
                      enum transfer_kind kind, struct error *error)
{
    uint64_t limit = transfers->settings->max_transfers, common = limit - limit / KEPT_SHARE;
    uint64_t disks = transfers->store->disks.count;
    const struct disk *disk = place->disk;
    if (disk && disk->shunned && disk->transfers > limit / KEPT_SHARE / disks)
        return error_set(error, -E_BUSY, "disk %s is slow, and busy with %u transfers", disk->path,
                         disk->transfers);
    bool modest = !place->caller || place->caller->count < limit / MODEST_SHARE;
    bool crowded = disk && disks > 1 && disk->transfers >= common;
    if (kind != TRANSFER_RELAY && (crowded || transfers->count >= (modest ? limit : common)))
        return error_set(error, -E_BUSY, "the chunkserver is busy with %u transfers",
                         transfers->count);
    return 0;
}

int transfers_admit(struct transfers *transfers, const char *host, uint64_t chunk,
                    enum transfer_kind kind, struct transfer_place *place, struct error *error)
{
    struct transfer_place new = {.disk = chunk_store_disk_of(transfers->store, chunk)};
    if (kind == TRANSFER_READ && new.disk && disk_is_out(new.disk))
        new.disk = NULL; /* it will be told at once that the chunk is not here */
    pthread_mutex_lock(&transfers->lock);
    new.caller = g_hash_table_lookup(transfers->callers, host);
    int code = find_place(transfers, &new, kind, error);
    if (code == 0 && !new.caller) {
        size_t size = strlen(host) + 1;
        new.caller = g_malloc0(sizeof *new.caller + size);
        g_hash_table_insert(transfers->callers, memcpy(new.caller->host, host, size), new.caller);
    }
    if (code == 0) {
        transfers->count++;
        new.caller->count++;
        if (new.disk)
            new.disk->transfers++;
        *place = new;
    }
    pthread_mutex_unlock(&transfers->lock);
    if (code)
        error->retry_after_ms = BUSY_PAUSE_MS;
    transfers->store->served_ms = clock_ms();
    return code;
}

void transfers_release(struct transfers *transfers, struct transfer_place *place)
{
    pthread_mutex_lock(&transfers->lock);
    transfers->count--;
    if (place->disk)
        place->disk->transfers--;
    if (--place->caller->count == 0)
        g_hash_table_remove(transfers->callers, place->caller->host);
    pthread_mutex_unlock(&transfers->lock);
    transfers->store->served_ms = clock_ms();
    *place = (struct transfer_place){0};
}
