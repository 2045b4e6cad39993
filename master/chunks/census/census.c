#include "master/chunks/census/census.h"

#include "common/wire/slice.h"
#include "master/chunks/census/chunk_table.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/places.h"
#include "master/chunks/census/servers.h"

guint census_hash_id(const void *id)
{
    return (guint)((*(const uint64_t *)id * UINT64_C(0x9e3779b97f4a7c15)) >> 32);
}

void census_configure(struct census *census, const struct cluster_settings *settings)
{
    struct cluster_settings *own = &census->settings;
    own->min_copies = MIN(settings->min_copies, own->copies);
    own->suspect_time_ms = MAX(settings->suspect_time_ms, 3 * own->heartbeat_interval_ms);
    own->dead_time_ms = MAX(settings->dead_time_ms, own->suspect_time_ms);
    own->slow_time_ms = settings->slow_time_ms;
    own->repair_delay_ms = settings->repair_delay_ms;
    own->repair_rate = settings->repair_rate;
    own->zone_rate = settings->zone_rate;
    own->scrub_interval_ms = settings->scrub_interval_ms;
    own->gc_delay_ms = settings->gc_delay_ms;
    own->backup_time_ms = settings->backup_time_ms;
    own->seal_time_ms = settings->seal_time_ms;
    own->encode_delay_ms = settings->encode_delay_ms;
    own->hot_readers = settings->hot_readers;
    own->hot_time_ms = settings->hot_time_ms;
    own->rebalance_percent = settings->rebalance_percent;
    own->weight_space = settings->weight_space;
    own->weight_cpu = settings->weight_cpu;
    own->weight_memory = settings->weight_memory;
    own->weight_network = settings->weight_network;
    own->weight_load = settings->weight_load;
}

struct census *census_new(const struct cluster_settings *settings, uint64_t seed)
{
    struct census *census = g_new0(struct census, 1);
    struct cluster_settings *own = &census->settings;
    *own = *settings;
    census_configure(census, settings);

    census->now = 1;
    census->chunk_bytes = own->chunk_size;
    census->random = g_rand_new_with_seed((guint32)seed);
    census->next_job = seed; /* outcomes of an earlier master's jobs must match none of ours */
    census->servers = g_ptr_array_new_with_free_func(server_free);
    census->servers_by_id = g_hash_table_new(census_hash_id, g_int64_equal);
    census->domains = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    census->place_lists = g_ptr_array_new_with_free_func(place_list_free);
    census->heat = g_hash_table_new_full(census_hash_id, g_int64_equal, g_free, NULL);
    census->open_chunks = g_hash_table_new(census_hash_id, g_int64_equal);
    census->troubles = g_hash_table_new_full(census_hash_id, g_int64_equal, trouble_free, NULL);
    census->jobs = g_hash_table_new_full(census_hash_id, g_int64_equal, job_free, NULL);
    census->stripes = g_hash_table_new_full(census_hash_id, g_int64_equal, g_free, NULL);
    census->drafts = g_hash_table_new_full(census_hash_id, g_int64_equal, g_free, NULL);
    census->holds.chunks = g_hash_table_new_full(census_hash_id, g_int64_equal, g_free, NULL);
    census->to_record = g_array_new(false, false, sizeof(struct agreed_digest));
    return census;
}

void census_free(struct census *census)
{
    chunk_table_free(census);
    g_ptr_array_free(census->place_lists, true);
    for (size_t i = 0; i < URGENCY_COUNT; i++)
        id_queue_clear(&census->waiting[i]);
    id_queue_clear(&census->touched);
    id_queue_clear(&census->to_seal);
    id_queue_clear(&census->to_delete);
    id_queue_clear(&census->to_encode);
    id_queue_clear(&census->to_switch);
    id_queue_clear(&census->to_review);
    g_free(census->holds.list.holds);
    g_hash_table_destroy(census->holds.chunks);
    g_hash_table_destroy(census->drafts);
    g_hash_table_destroy(census->stripes);
    g_queue_clear_full(&census->faults, g_free);
    g_array_free(census->to_record, true);
    g_hash_table_destroy(census->jobs);
    g_hash_table_destroy(census->troubles);
    g_hash_table_destroy(census->heat);
    g_hash_table_destroy(census->open_chunks);
    g_hash_table_destroy(census->domains);
    g_hash_table_destroy(census->servers_by_id);
    g_ptr_array_free(census->servers, true);
    g_rand_free(census->random);
    g_free(census);
}

void census_survey(struct census *census, bool unsure)
{
    census->shards_left = CENSUS_SHARDS;
    census->changes += unsure;
    if (unsure)
        census->shards_unsure = CENSUS_SHARDS;
}

uint64_t census_cluster_time(const struct census *census)
{
    return census->now + census->time_offset;
}

uint32_t census_domain(struct census *census, const char *kind, const char *name)
{
    g_autofree char *key = g_strconcat(kind, "\n", name, NULL);
    uint32_t *number = g_hash_table_lookup(census->domains, key);
    if (!number) {
        number = g_new(uint32_t, 1);
        *number = g_hash_table_size(census->domains) + 1;
        g_hash_table_insert(census->domains, g_steal_pointer(&key), number);
    }
    return *number;
}

/* Another multiplier than census_hash_id's, or each shard would use only part of its table. */
size_t census_shard_of(uint64_t chunk)
{
    return (size_t)((chunk * UINT64_C(0xd6e8feb86659fd93)) >> 40) % CENSUS_SHARDS;
}

bool census_is_repair_waiting(const struct census *census)
{
    for (enum urgency urgency = 0; urgency < URGENCY_REPLACE; urgency++)
        if (census->waiting[urgency].count > 0)
            return true;
    return false;
}

uint64_t census_chunk_capacity(const struct census *census)
{
    return census->chunk_bytes / SLICE_SIZE * SLICE_PAYLOAD;
}

unsigned census_widest_policy(const struct census *census)
{
    unsigned hosts = FRAGMENTS_MAX;
    while (hosts > census->settings.copies && census->needing_hosts[hosts] == 0)
        hosts--;
    return hosts;
}
