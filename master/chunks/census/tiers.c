#include "master/chunks/census/tiers.h"

#include <string.h>

static bool is_empty(const char *text)
{
    return !text || !*text;
}

int tiers_check_heartbeat(const struct heartbeat *heartbeat, struct error *error)
{
    int code = 0;
    if (heartbeat->labels_count > SERVER_LABELS_MAX)
        return error_set(error, -EINVAL, "a chunkserver may have up to %d labels",
                         SERVER_LABELS_MAX);
    for (size_t i = 0; i < heartbeat->labels_count && code == 0; i++)
        code = places_check_label(heartbeat->labels[i], error);
    for (size_t i = 0; i < heartbeat->disks_count && code == 0; i++) {
        const struct disk_report *disk = &heartbeat->disks[i];
        if (disk->tier >= SERVER_TIERS_MAX)
            return error_set(error, -EINVAL, "the tier of a disk is below %d", SERVER_TIERS_MAX);
        code = is_empty(disk->label) ? 0 : places_check_label(disk->label, error);
    }
    return code;
}

bool tier_has_label(const struct tier *tier, uint32_t label)
{
    for (unsigned i = 0; i < tier->labels_count; i++)
        if (tier->labels[i] == label)
            return true;
    return false;
}

static void add_label(struct census *census, struct tier *tier, const char *name)
{
    uint32_t label = is_empty(name) ? 0 : census_domain(census, "label", name);
    if (label && !tier_has_label(tier, label))
        tier->labels[tier->labels_count++] = label;
}

static void add_disk(struct census *census, struct server *server, const struct disk_report *disk)
{
    struct tier *tier = &server->tiers[1 + disk->tier];
    if (tier->disks++ == 0) {
        server->tiers_count++;
        for (size_t i = 0; i < server->labels_count; i++)
            add_label(census, tier, server->labels[i]);
        add_label(census, tier, disk->label);
    }
    tier->total_bytes += disk->total_bytes;
    tier->free_bytes += disk->free_bytes;
    tier->roomiest_disk = MAX(tier->roomiest_disk, disk->free_bytes);
}

/* The order of the labels and of the tiers does not matter. */
static uint32_t hash_labels(const struct server *server)
{
    uint32_t hash = 0;
    FOR_EACH_TIER (number, server) {
        uint64_t sum = 1;
        for (unsigned i = 0; i < server->tiers[number].labels_count; i++)
            sum += census_hash_id(&(uint64_t){server->tiers[number].labels[i]});
        hash += census_hash_id(&(uint64_t){sum * sum});
    }
    return hash;
}

void tiers_take_heartbeat(struct census *census, struct server *server,
                          const struct heartbeat *heartbeat)
{
    server->labels_count = heartbeat->labels_count;
    server->labels = ARENA_NEW(&server->disks_arena, const char *, server->labels_count + 1);
    for (size_t i = 0; i < server->labels_count; i++)
        server->labels[i] = arena_text(&server->disks_arena, heartbeat->labels[i]);
    memset(server->tiers, 0, sizeof server->tiers);
    server->tiers_count = 0;
    for (size_t i = 0; i < server->disks_count; i++)
        add_disk(census, server, &server->disks[i]);
    if (server->disks_count == 0)
        add_disk(census, server,
                 &(struct disk_report){.total_bytes = server->load.total_bytes,
                                       .free_bytes = server->load.free_bytes});
    uint32_t hash = hash_labels(server);
    if (server->labels_hash != 0 && hash != server->labels_hash)
        census_survey(census, true);
    server->labels_hash = hash;
}

uint64_t tier_room(const struct server *server, unsigned tier)
{
    uint64_t free = server->tiers[tier].free_bytes;
    uint64_t incoming = server->tiers_count > 1 ? server->tier_incoming[tier] : server->incoming;
    return free - MIN(incoming, free);
}
