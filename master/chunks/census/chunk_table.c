#include "master/chunks/census/chunk_table.h"

#include <string.h>

#include "common/wire/geometry.h"
#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/heat.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/census/places.h"
#include "master/chunks/census/stripes.h"

_Static_assert(CHUNK_COPIES_MAX < 1 << 6, "copy_count has six bits");
_Static_assert(SERVERS_MAX < 1 << 13, "the server of a copy has thirteen bits");
_Static_assert(sizeof(struct chunk) <= 64, "ten million of these must fit in memory");

enum {
    BORN_MASK = (1 << 30) - 1 /* seconds of cluster time, which come round after 34 years */
};

struct chunk *chunk_find(const struct census *census, uint64_t id)
{
    GHashTable *shard = census->shards[census_shard_of(id)];
    return shard ? g_hash_table_lookup(shard, &id) : NULL;
}

uint64_t chunk_disk_bytes(uint64_t id, uint64_t length)
{
    struct geometry geometry = geometry_of(id);
    return geometry_file_size(geometry, geometry_slices(geometry, length));
}

uint64_t chunk_disk_bytes_at_most(uint64_t length)
{
    struct geometry newest = geometry_of_format(CHUNK_FORMAT_NEWEST);
    return geometry_file_size(newest, geometry_slices(newest, length));
}

uint32_t chunk_digest_of(struct bytes sha256)
{
    uint32_t digest = 0;
    if (sha256.length != 32)
        return 0;
    memcpy(&digest, sha256.data, sizeof digest);
    return MAX(digest & CHUNK_DIGEST_MASK, 1);
}

static unsigned count_by_policy(const struct census *census, const struct chunk *chunk)
{
    return chunk->erasure.is_fragment ? 1 : policy_copies(chunk->policy, census->settings.copies);
}

unsigned chunk_most_copies(const struct census *census, const struct chunk *chunk)
{
    unsigned hot = heat_copies(census, chunk);
    return MAX(count_by_policy(census, chunk), hot);
}

unsigned chunk_wanted_copies(const struct census *census, const struct chunk *chunk)
{
    unsigned most = count_by_policy(census, chunk);
    if (!policy_is_coded(chunk->policy) || chunk_is_filling(chunk) || chunk->mixed ||
        !stripe_wanted_coding(chunk) || census->member_hosts < policy_fragments(chunk->policy))
        return most;
    return MIN(most, MAX((unsigned)census->settings.copies, 2));
}

void chunk_stamp(const struct census *census, struct chunk *chunk)
{
    chunk->changed_at = census->now & ((UINT64_C(1) << 39) - 1); /* 17 years of one term */
}

void chunk_ask_review(struct census *census, struct chunk *chunk)
{
    if (!chunk->review_queued)
        id_queue_push(&census->to_review, chunk->id);
    chunk->review_queued = true;
}

static void count_health(struct census *census, const struct chunk *chunk, int sign)
{
    census->health[chunk->repair.health] += (uint64_t)sign;
    census->spare_hosts[chunk->spare_hosts] += (uint64_t)sign;
    census->spare_racks[chunk->spare_racks] += (uint64_t)sign;
}

void chunk_set_health(struct census *census, struct chunk *chunk, enum chunk_health health,
                      const struct spare *spare)
{
    unsigned hosts = spare ? MIN(spare->hosts + 1, CHAIN_MAX) : 0;
    unsigned racks = spare ? MIN(spare->racks + 1, CHAIN_MAX) : 0;
    if (health == chunk->repair.health && hosts == chunk->spare_hosts &&
        racks == chunk->spare_racks)
        return;
    count_health(census, chunk, -1);
    chunk->repair.health = health & 3U;
    chunk->spare_hosts = hosts & 15U;
    chunk->spare_racks = racks & 15U;
    count_health(census, chunk, 1);
}

void chunk_touch(struct census *census, struct chunk *chunk)
{
    /* A survey that has just begun will come by anyway. */
    if (chunk->touched || census->shards_unsure == CENSUS_SHARDS)
        return;
    chunk->touched = true;
    id_queue_push(&census->touched, chunk->id);
}

static struct record_pool *pool_of(struct census *census, uint64_t id, bool is_fragment)
{
    if (is_fragment)
        return &census->fragment_records;
    return chunk_is_compressed(id) ? &census->compressed_records : &census->chunk_records;
}

static void chunk_free(struct census *census, struct chunk *chunk)
{
    if (chunk->copy_count > CHUNK_INLINE_COPIES)
        g_free(chunk->copies.many);
    record_pool_give(pool_of(census, chunk->id, chunk->erasure.is_fragment), chunk);
}

void chunk_table_free(struct census *census)
{
    for (size_t i = 0; i < CENSUS_SHARDS; i++) {
        GHashTableIter iter;
        void *chunk = NULL;
        if (!census->shards[i])
            continue;
        g_hash_table_iter_init(&iter, census->shards[i]);
        while (g_hash_table_iter_next(&iter, &chunk, NULL))
            chunk_free(census, chunk);
        g_hash_table_destroy(census->shards[i]);
    }
    record_pool_clear(&census->chunk_records);
    record_pool_clear(&census->fragment_records);
    record_pool_clear(&census->compressed_records);
}

uint64_t chunk_age_ms(const struct census *census, const struct chunk *chunk)
{
    uint64_t now_ms = census_cluster_time(census);
    uint64_t seconds = (now_ms / 1000 - chunk->born) & BORN_MASK;
    return seconds > BORN_MASK / 2 ? 0 : seconds * 1000 + now_ms % 1000;
}

uint64_t chunk_dead_bytes(const struct chunk *chunk)
{
    enum {
        WORTH_SHARE = 128
    };
    uint64_t disk = chunk_disk_bytes(chunk->id, chunk->length);
    if (chunk->erasure.is_fragment || chunk->length == 0)
        return 0;
    uint64_t dead = chunk->live == 0 ? disk : disk - chunk_disk_bytes(chunk->id, chunk->live);
    return dead >= disk / WORTH_SHARE ? dead : 0;
}

uint64_t chunk_on_all_disks(const struct census *census, const struct chunk *chunk, uint64_t bytes)
{
    return bytes * policy_hosts(chunk->policy, census->settings.copies) /
           (policy_is_coded(chunk->policy) ? policy_data(chunk->policy) : 1);
}

static void count_dead(struct census *census, struct chunk *chunk, int sign)
{
    uint64_t dead = chunk_dead_bytes(chunk);
    uint64_t everywhere = (uint64_t)sign * chunk_on_all_disks(census, chunk, dead);
    FOR_EACH_COPY (copy, chunk)
        copy_server(census, copy)->dead += (uint64_t)sign * dead;
    census->reclaimable_bytes += chunk->live == 0 || census->settings.compaction ? everywhere : 0;
    census->emptied_bytes +=
        chunk->live == 0 && chunk->sealed && !chunk->compaction.held ? everywhere : 0;
    census->changes++;
}

static void count_whereabouts(struct census *census, const struct chunk *chunk, int sign)
{
    uint64_t bytes = (uint64_t)sign * chunk->live;
    struct census_zones *zones = &census->by_zone;
    for (unsigned bits = chunk->sole_zones; bits; bits &= bits - 1)
        zones->sole_bytes[__builtin_ctz(bits)] += bytes;
    if (chunk->behind) {
        zones->behind_bytes += bytes;
        zones->backlogs[census_shard_of(chunk->id)].chunks += (uint32_t)sign;
    }
    places_count_chunk(census, chunk, bytes);
}

void chunk_set_whereabouts(struct census *census, struct chunk *chunk, struct chunk_whereabouts now)
{
    if (now.misplaced == chunk->misplaced && now.behind == chunk->behind &&
        now.sole_zones == chunk->sole_zones)
        return;
    count_whereabouts(census, chunk, -1);
    chunk->misplaced = now.misplaced;
    chunk->behind = now.behind;
    chunk->sole_zones = now.sole_zones & ((1U << CENSUS_ZONE_BITS) - 1);
    count_whereabouts(census, chunk, 1);
}

/* `sign` is 1 to add the chunk to the census's sums, and -1 to take it out. */
static void count_bytes(struct census *census, struct chunk *chunk, int sign)
{
    count_dead(census, chunk, sign);
    count_whereabouts(census, chunk, sign);
    uint64_t bytes = (uint64_t)sign * chunk_disk_bytes(chunk->id, chunk->length);
    census->mixed += chunk->mixed ? (uint64_t)sign : 0;
    if (chunk->live > 0)
        census->needing_hosts[policy_hosts(chunk->policy, census->settings.copies)] +=
            (uint64_t)sign;
    census->counts.stored_bytes += bytes;
    census->counts.live_bytes += (uint64_t)sign * chunk->live;
    census->empty_bytes += chunk->live == 0 ? bytes : 0;
    census->misfits += chunk_is_misfit(chunk) ? (uint64_t)sign : 0;
    if (!compressed_of(chunk) || chunk->live == 0)
        return;
    census->counts.compressed += (uint64_t)sign;
    census->counts.compressed_bytes += (uint64_t)sign * chunk_plain_live(chunk);
    census->counts.saved_bytes += (uint64_t)sign * chunk_saving(chunk, chunk_plain_live(chunk));
}

/* Returns what each copy has grown by. */
static uint64_t set_bytes(struct census *census, struct chunk *chunk, uint32_t length,
                          uint32_t plain_live, bool sealed)
{
    uint64_t growth =
        chunk_disk_bytes(chunk->id, length) - chunk_disk_bytes(chunk->id, chunk->length);
    FOR_EACH_COPY (copy, chunk) {
        struct server *server = copy_server(census, copy);
        server->stored += growth;
        server->outgoing += copy->leaving || copy->deleting ? growth : 0;
    }
    count_bytes(census, chunk, -1);
    chunk->length = length;
    chunk->sealed = sealed;
    if (compressed_of(chunk))
        compressed_of(chunk)->plain_live = plain_live;
    chunk->live = (uint32_t)chunk_stored_part(chunk, plain_live);
    count_bytes(census, chunk, 1);
    return growth;
}

void chunk_set_live(struct census *census, struct chunk *chunk, uint32_t live)
{
    set_bytes(census, chunk, chunk->length, live, chunk->sealed);
}

void chunk_set_stored(struct census *census, struct chunk *chunk, uint32_t length)
{
    compressed_of(chunk)->sizing = SIZING_DONE;
    set_bytes(census, chunk, length, chunk_plain_live(chunk), chunk->sealed);
}

void chunk_set_held(struct census *census, struct chunk *chunk, bool held)
{
    count_dead(census, chunk, -1);
    chunk->compaction.held = held;
    count_dead(census, chunk, 1);
}

static struct chunk *chunk_add(struct census *census, uint64_t id, const struct chunk_row *row)
{
    GHashTable **shard = &census->shards[census_shard_of(id)];
    if (!*shard)
        *shard = g_hash_table_new(census_hash_id, g_int64_equal);
    size_t size = chunk_is_compressed(id) ? sizeof(struct compressed_chunk) : sizeof(struct chunk);
    struct chunk *chunk = record_pool_take(pool_of(census, id, row->whole != 0),
                                           row->whole ? sizeof(struct fragment) : size);
    chunk->id = id;
    chunk->sealed = row->sealed;
    chunk_stamp(census, chunk);
    g_hash_table_add(*shard, chunk);
    chunk_format_note(census, id);
    if (row->whole) {
        chunk->erasure.is_fragment = chunk->sealed = true;
        chunk->length = (uint32_t)row->length;
        census->counts.fragments++;
        stripes_take_fragment(census, chunk, row);
        return chunk;
    }
    census->counts.total++;
    count_bytes(census, chunk, 1);
    count_health(census, chunk, 1);
    if (row->sealed)
        return chunk;

    g_hash_table_add(census->open_chunks, chunk);
    for (size_t i = 0; i < row->chain_count; i++) {
        struct server *server = server_find(census, row->chain[i]);
        if (server)
            copy_add(chunk, server, COPY_UNCONFIRMED);
        if (!server || server->draining ||
            (server->state != SERVER_LIVE && server->state != SERVER_AWAITED))
            chunk->repair.chain_broken = true;
    }
    return chunk;
}

static void chunk_delete(struct census *census, struct chunk *chunk)
{
    while (chunk->copy_count > 0) {
        struct copy *copy = chunk_copies(chunk);
        struct server *server = copy_server(census, copy);
        if (server->state != SERVER_FORGOTTEN) {
            id_queue_push(&server->deleted, chunk->id);
            server->to_free += chunk_disk_bytes(chunk->id, chunk->length);
        }
        copy_remove(census, chunk, copy);
    }
    census_holds_take_row(census, chunk, NULL);
    trouble_clear(census, chunk);
    stripes_forget(census, chunk);
    if (chunk->erasure.is_fragment) {
        census->counts.fragments--;
    } else {
        census->counts.total--;
        count_bytes(census, chunk, -1);
        count_health(census, chunk, -1);
        census->work.deleted_chunks++;
    }
    g_hash_table_remove(census->open_chunks, chunk);
    g_hash_table_remove(census->shards[census_shard_of(chunk->id)], chunk);
    chunk_free(census, chunk);
}

static void take_policy(struct census *census, struct chunk *chunk, const struct chunk_row *row)
{
    uint32_t policy = policy_check(row->policy, NULL) == 0 ? row->policy : POLICY_DEFAULT;
    if (row->doubts > 0 || row->mixed)
        chunk_ask_review(census, chunk);
    if (policy == chunk->policy && row->mixed == chunk->mixed &&
        (row->doubts > 0) == chunk->in_doubt && row->incompressible == chunk->incompressible)
        return;
    count_bytes(census, chunk, -1);
    chunk->policy = policy;
    chunk->mixed = row->mixed;
    chunk->incompressible = row->incompressible;
    chunk->in_doubt = row->doubts > 0;
    chunk->compaction.kept = false;
    count_bytes(census, chunk, 1);
    chunk_touch(census, chunk);
}

/* The census hears what a compressed chunk takes before its row does. */
static uint32_t take_length(struct chunk *chunk, const struct chunk_row *row)
{
    struct compressed_chunk *compressed = compressed_of(chunk);
    if (!compressed)
        return (uint32_t)row->length;
    compressed->plain_length = (uint32_t)row->length;
    if (row->stored == 0)
        return chunk->length ? chunk->length : (uint32_t)frames_stored_at_most(row->length);
    compressed->sizing = SIZING_DONE;
    return (uint32_t)row->stored;
}

static void take_bytes(struct census *census, struct chunk *chunk, const struct chunk_row *row)
{
    uint32_t length = take_length(chunk, row);
    uint32_t live = (uint32_t)MIN(row->live, row->length);
    bool only_digest = length == chunk->length && live == chunk_plain_live(chunk) &&
                       row->sealed == chunk->sealed && row->live <= row->length;
    /* Its extents may have changed all the same, if clones of some now make up for others. */
    census->changes += chunk->compaction.measured;
    chunk->compaction.measured = false;
    if (only_digest && !chunk->repair.chain_broken)
        return;
    bool open = !chunk->sealed;
    if (open && length > chunk->length)
        census->written_at = census->now;
    if (row->sealed && !chunk->sealed) {
        g_hash_table_remove(census->open_chunks, chunk);
        chunk->repair.chain_broken = false;
    }
    chunk->ragged = row->ragged;
    uint64_t growth = set_bytes(census, chunk, length, live, row->sealed);
    FOR_EACH_COPY (copy, chunk) {
        struct server *server = copy_server(census, copy);
        server->appended += server->boot != 0 && open ? growth : 0;
    }
    chunk_stamp(census, chunk);
    chunk->compaction.examined = chunk->compaction.kept = false;
    chunk_touch(census, chunk);
}

void chunk_update(struct census *census, uint64_t id, const struct chunk_row *row)
{
    struct chunk *chunk = chunk_find(census, id);
    if (!row) {
        if (chunk)
            chunk_delete(census, chunk);
        return;
    }
    if (!chunk)
        chunk = chunk_add(census, id, row);
    if (row->sha256.length > 0) {
        chunk->digest = chunk_digest_of(row->sha256);
        chunk->digest_stored = true;
    }
    if (!chunk->erasure.is_fragment) {
        take_policy(census, chunk, row);
        const struct place_list *list = places_of(census, chunk->policy);
        bool from_first = !row->sealed || (list && list->names.have_zones);
        chunk->born = (uint64_t)(from_first ? row->created : row->written).tv_sec & BORN_MASK;
        take_bytes(census, chunk, row);
        stripes_take_whole(census, chunk, row);
    }
    census_holds_take_row(census, chunk, row);
}

void chunk_doubt_copies(struct chunk *chunk)
{
    FOR_EACH_COPY (copy, chunk)
        copy->doubted |= copy->state == COPY_GOOD;
}

void chunks_break_chains(struct census *census, const struct server *server)
{
    GHashTableIter iter;
    void *key = NULL;
    g_hash_table_iter_init(&iter, census->open_chunks);
    while (g_hash_table_iter_next(&iter, &key, NULL)) {
        struct chunk *chunk = key;
        if (copy_find(chunk, server)) {
            chunk->repair.chain_broken = true;
            chunk_touch(census, chunk);
        }
    }
}

struct copy *copy_find(struct chunk *chunk, const struct server *server)
{
    FOR_EACH_COPY (copy, chunk)
        if (copy->server == server->index)
            return copy;
    return NULL;
}

struct copy *copy_add(struct chunk *chunk, struct server *server, enum copy_state state)
{
    if (chunk->copy_count == CHUNK_COPIES_MAX)
        return NULL;
    if (chunk->copy_count == CHUNK_INLINE_COPIES) {
        struct copy *many = g_new(struct copy, CHUNK_INLINE_COPIES + 1);
        memcpy(many, chunk->copies.few, sizeof chunk->copies.few);
        chunk->copies.many = many;
    } else if (chunk->copy_count > CHUNK_INLINE_COPIES) {
        chunk->copies.many = g_renew(struct copy, chunk->copies.many, chunk->copy_count + 1U);
    }
    chunk->copy_count++;
    struct copy *copy = &chunk_copies(chunk)[chunk->copy_count - 1];
    *copy = (struct copy){
        .server = server->index & 0x1FFFU, .report = server->report, .state = state & 7U};
    server->copies++;
    server->mentioned++;
    server->stored += chunk_disk_bytes(chunk->id, chunk->length);
    server->dead += chunk_dead_bytes(chunk);
    return copy;
}

void copy_remove(const struct census *census, struct chunk *chunk, struct copy *copy)
{
    struct server *server = copy_server(census, copy);
    copy_set_outgoing(census, chunk, copy, false, false);
    server->copies--;
    server->mentioned -= copy->report == server->report;
    server->stored -= chunk_disk_bytes(chunk->id, chunk->length);
    server->dead -= chunk_dead_bytes(chunk);

    struct copy *copies = chunk_copies(chunk);
    *copy = copies[--chunk->copy_count];
    if (chunk->copy_count == CHUNK_INLINE_COPIES) {
        memcpy(chunk->copies.few, copies, sizeof chunk->copies.few);
        g_free(copies);
    }
}

void copy_mention(struct server *server, struct copy *copy)
{
    server->mentioned += copy->report != server->report;
    copy->report = server->report;
}

/* It does not count as confirmed until a seal job has found it, which runs after the delete. */
void copy_condemn(struct copy *copy)
{
    copy->condemned = true;
    if (copy->state == COPY_GOOD)
        copy->state = COPY_UNCONFIRMED;
}

void copy_set_outgoing(const struct census *census, const struct chunk *chunk, struct copy *copy,
                       bool leaving, bool deleting)
{
    struct server *server = copy_server(census, copy);
    if (copy->leaving || copy->deleting)
        server->outgoing -= chunk_disk_bytes(chunk->id, chunk->length);
    copy->leaving = leaving;
    copy->deleting = deleting;
    if (leaving || deleting)
        server->outgoing += chunk_disk_bytes(chunk->id, chunk->length);
}

bool copy_has_vanished(const struct census *census, const struct copy *copy)
{
    const struct server *server = copy_server(census, copy);
    if (server->state == SERVER_FORGOTTEN)
        return true;
    if (copy->busy || copy->state == COPY_UNCONFIRMED)
        return false;
    return (uint8_t)(copy->report - server->finished_report) >
           (uint8_t)(server->report - server->finished_report);
}
