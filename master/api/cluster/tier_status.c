#include "master/api/cluster/tier_status.h"

#include <inttypes.h>
#include <string.h>

#include "common/base/units.h"
#include "master/chunks/census/shortfalls.h"
#include "master/chunks/census/tiers.h"
#include "master/chunks/census/zones.h"

enum {
    SPILLS_NAMED_MAX = 10
};

static struct tier_status *find_tier(struct cluster_status *status, const char *label,
                                     struct arena *arena)
{
    for (size_t i = 0; i < status->tiers_count; i++)
        if (strcmp(status->tiers[i].label, label) == 0)
            return &status->tiers[i];
    struct tier_status *tier = ARENA_PUSH(arena, status->tiers);
    *tier = (struct tier_status){.label = arena_text(arena, label)};
    return tier;
}

static void add_server_tiers(const struct server *server, struct arena *arena,
                             struct cluster_status *status)
{
    g_autoptr(GHashTable) counted = g_hash_table_new(g_str_hash, g_str_equal);
    bool live = server->state == SERVER_LIVE;
    for (size_t i = 0; i < server->disks_count; i++) {
        const struct disk_report *disk = &server->disks[i];
        g_autoptr(GHashTable) labels = g_hash_table_new(g_str_hash, g_str_equal);
        for (size_t j = 0; j <= server->labels_count; j++) {
            const char *label = j < server->labels_count ? server->labels[j] : disk->label;
            if ((!*label && server->labels_count > 0) || !g_hash_table_add(labels, (char *)label))
                continue;
            struct tier_status *tier = find_tier(status, label, arena);
            bool first = g_hash_table_add(counted, (char *)label);
            tier->servers += first;
            tier->live_servers += first && live;
            tier->total_bytes += disk->total_bytes;
            tier->free_bytes += live ? disk->free_bytes : 0;
        }
    }
}

static void add_server_zone(const struct census *census, const struct server *server,
                            struct arena *arena, struct cluster_status *status)
{
    size_t i = 0;
    while (i < status->zones_count && strcmp(status->zones[i].name, server->info.zone) != 0)
        i++;
    if (i == status->zones_count) {
        uint64_t sole_bytes = census->by_zone.sole_bytes[server->zone_bit];
        *ARENA_PUSH(arena, status->zones) =
            (struct zone_status){.name = arena_text(arena, server->info.zone),
                                 .can_be_lost = sole_bytes == 0 && !status->counting,
                                 .sole_bytes = sole_bytes,
                                 .sole_ms = zones_sole_age_ms(census, server->zone_bit)};
    }
    struct zone_status *zone = &status->zones[i];
    zone->servers++;
    zone->live_servers += server->state == SERVER_LIVE;
    /* What is missing may be on a server that has not told this master what it has. */
    zone->can_be_lost &= server->known || status->chunks.missing == 0;
}

static void add_spills(const struct census *census, struct arena *arena,
                       struct cluster_status *status)
{
    size_t limit = status->problems_count + SPILLS_NAMED_MAX;
    for (guint i = 0; i < census->place_lists->len; i++) {
        const struct place_list *list = census->place_lists->pdata[i];
        struct error reason;
        if (!list || list->misplaced_bytes == 0)
            continue;
        status->placement.misplaced_bytes += list->misplaced_bytes;
        if (!shortfalls_explain(census, list->misplaced_policy, &reason))
            continue;
        status->placement.spilled_bytes += list->misplaced_bytes;
        if (status->problems_count < limit)
            *ARENA_PUSH(arena, status->problems) = arena_printf(
                arena, "%s with on=%s has spilled to other places, and will move back. %s",
                units_size_rounded(list->misplaced_bytes).text, list->text, reason.message);
    }
}

/* Both kinds of row begin with their name. */
static int compare_names(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

void tier_status_add(const struct census *census, struct arena *arena,
                     struct cluster_status *status)
{
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state == SERVER_FORGOTTEN)
            continue;
        add_server_tiers(server, arena, status);
        add_server_zone(census, server, arena, status);
    }
    if (status->tiers_count == 1 && !*status->tiers[0].label)
        status->tiers_count = 0;
    if (status->zones_count == 1)
        status->zones_count = 0;
    if (status->tiers_count > 1)
        qsort(status->tiers, status->tiers_count, sizeof *status->tiers, compare_names);
    if (status->zones_count > 1)
        qsort(status->zones, status->zones_count, sizeof *status->zones, compare_names);
    if (status->counting && (census->loading || census->unknown > 0))
        return;
    add_spills(census, arena, status);
    zones_describe_backlog(census, &status->placement);
    if (status->placement.late)
        *ARENA_PUSH(arena, status->problems) = arena_printf(
            arena,
            "copies are late for the zones that their policy names: %s is behind, by up to "
            "%" PRIu64 " s",
            units_size_rounded(status->placement.behind_bytes).text,
            status->placement.behind_ms / 1000);
}

static bool has_metalog_outside(const struct cluster_status *status, const char *zone)
{
    for (size_t i = 0; i < status->metalog.holders_count; i++) {
        for (size_t j = 0; j < status->servers_count; j++) {
            const struct server_status *row = &status->servers[j];
            if (strcmp(row->server.address, status->metalog.holders[i]) == 0 &&
                strcmp(row->state, "live") == 0 && strcmp(row->server.zone, zone) != 0)
                return true;
        }
    }
    return false;
}

/* A master does not know its zone, so it may go with any. */
void tier_status_weigh_metalog(struct cluster_status *status)
{
    for (size_t i = 0; i < status->zones_count && status->metalog.wanted > 0; i++) {
        struct zone_status *zone = &status->zones[i];
        zone->sole_metalog = !has_metalog_outside(status, zone->name);
        zone->can_be_lost &= !zone->sole_metalog;
    }
}

static void put_tiers(const struct cluster_status *status, struct metrics_page *page)
{
    metrics_family(page, "gfsfs_cluster_tier_size_bytes", "The size of the disks with one label.");
    for (size_t i = 0; i < status->tiers_count; i++)
        metrics_sample(page, LABELS("tier", status->tiers[i].label), status->tiers[i].total_bytes);
    metrics_family(page, "gfsfs_cluster_tier_free_bytes", "What is free of that on live servers.");
    for (size_t i = 0; i < status->tiers_count; i++)
        metrics_sample(page, LABELS("tier", status->tiers[i].label), status->tiers[i].free_bytes);
    metrics_put(page, "gfsfs_cluster_misplaced_bytes",
                "Live bytes with a copy that is not where their policy says.",
                status->placement.misplaced_bytes);
    metrics_put(page, "gfsfs_cluster_spilled_bytes",
                "The part of those whose tier or zone is full or down.",
                status->placement.spilled_bytes);
}

static void put_zones(const struct cluster_status *status, struct metrics_page *page)
{
    metrics_family(page, "gfsfs_cluster_zone_can_be_lost",
                   "1 if every chunk, and the metalog, could be read without this zone now.");
    for (size_t i = 0; i < status->zones_count; i++)
        metrics_sample(page, LABELS("zone", status->zones[i].name), status->zones[i].can_be_lost);
    metrics_family(page, "gfsfs_cluster_zone_sole_bytes",
                   "Live bytes that could not be read without this zone.");
    for (size_t i = 0; i < status->zones_count; i++)
        metrics_sample(page, LABELS("zone", status->zones[i].name), status->zones[i].sole_bytes);
    metrics_family(page, "gfsfs_cluster_zone_sole_seconds", "The age of the oldest of them.");
    for (size_t i = 0; i < status->zones_count; i++)
        metrics_sample(page, LABELS("zone", status->zones[i].name),
                       status->zones[i].sole_ms / 1000);
    metrics_family(page, "gfsfs_cluster_zone_sole_metalog",
                   "1 if no other zone has a copy of the metalog.");
    for (size_t i = 0; i < status->zones_count; i++)
        metrics_sample(page, LABELS("zone", status->zones[i].name), status->zones[i].sole_metalog);
    metrics_put(page, "gfsfs_cluster_zone_behind_bytes",
                "Live bytes that have yet to reach another zone.", status->placement.behind_bytes);
    metrics_put_real(page, "gfsfs_cluster_zone_behind_seconds", "The age of the oldest of them.",
                     (double)status->placement.behind_ms / 1000);
    metrics_put(page, "gfsfs_cluster_zone_late",
                "1 if some are behind by more than their policy allows.", status->placement.late);
}

void tier_status_put_metrics(const struct cluster_status *status, struct metrics_page *page)
{
    put_tiers(status, page);
    put_zones(status, page);
}
