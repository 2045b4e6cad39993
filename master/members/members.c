#include "master/members/members.h"

#include <pthread.h>
#include <string.h>

#include "common/env/clock.h"

enum {
    CONFIG_BYTES_MAX = 64 << 10,
    STALE_MS = 3 * LOAD_REPORT_MS,
    SCALE_S = 1000,
    SWEEP_LEAST = 64, /* mounts */
};
#define COUNT_MAX (UINT64_C(1) << 48) /* far above any real one, and many of them still add up */

struct record {
    uint64_t id, boot;
    struct server_keys keys;
    char *address;
    GString *config, *load; /* packed; either may be NULL */
    uint64_t loaded_ms;
};

struct members {
    bool (*exists)(void *context, uint64_t session);
    void *context;
    pthread_mutex_t mutex;        /* guards the rest */
    GHashTable *servers, *mounts; /* &id -> struct record */
    guint sweep_at;               /* so many mounts */
};

static void replace(GString **packed, GString *with)
{
    if (*packed)
        g_string_free(*packed, true);
    *packed = with;
}

static void record_free(void *item)
{
    struct record *record = item;
    replace(&record->config, NULL);
    replace(&record->load, NULL);
    g_free(record->address);
    g_free(record);
}

struct members *members_new(bool (*exists)(void *context, uint64_t session), void *context)
{
    struct members *members = g_new(struct members, 1);
    *members = (struct members){
        .exists = exists,
        .context = context,
        .servers = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, record_free),
        .mounts = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, record_free),
        .sweep_at = SWEEP_LEAST};
    pthread_mutex_init(&members->mutex, NULL);
    return members;
}

void members_free(struct members *members)
{
    if (!members)
        return;
    pthread_mutex_destroy(&members->mutex);
    g_hash_table_destroy(members->servers);
    g_hash_table_destroy(members->mounts);
    g_free(members);
}

static struct record *enter(GHashTable *table, uint64_t id)
{
    struct record *record = g_hash_table_lookup(table, &id);
    if (!record) {
        record = g_new0(struct record, 1);
        record->id = id;
        g_hash_table_insert(table, &record->id, record);
    }
    return record;
}

static GString *pack(const struct schema *schema, const void *value)
{
    GString *packed = g_string_new(NULL);
    schema_pack(schema, value, packed);
    return packed;
}

static void unpack(const struct schema *schema, const GString *packed, struct arena *arena,
                   void *value)
{
    uint8_t *copy = arena_alloc(arena, packed->len + 1);
    memcpy(copy, packed->str, packed->len);
    INVARIANT(schema_unpack(schema, (struct bytes){copy, packed->len}, arena, value) == 0);
}

static struct member_config *config_of(const struct record *record, struct arena *arena)
{
    if (!record || !record->config)
        return NULL;
    struct member_config *config = ARENA_NEW(arena, struct member_config, 1);
    unpack(member_config_schema(), record->config, arena, config);
    return config;
}

void members_note_server(struct members *members, uint64_t id, uint64_t boot,
                         const struct member_config *config)
{
    if (!config)
        return;
    pthread_mutex_lock(&members->mutex);
    struct record *record = enter(members->servers, id);
    record->boot = boot;
    replace(&record->config, pack(member_config_schema(), config));
    pthread_mutex_unlock(&members->mutex);
}

struct member_config *members_server_config(struct members *members, uint64_t id, uint64_t boot,
                                            struct arena *arena)
{
    pthread_mutex_lock(&members->mutex);
    const struct record *record = g_hash_table_lookup(members->servers, &id);
    struct member_config *config = record && record->boot == boot ? config_of(record, arena) : NULL;
    pthread_mutex_unlock(&members->mutex);
    return config;
}

void members_note_server_keys(struct members *members, uint64_t id, struct server_keys keys)
{
    pthread_mutex_lock(&members->mutex);
    enter(members->servers, id)->keys = keys;
    pthread_mutex_unlock(&members->mutex);
}

bool members_server_keys(struct members *members, uint64_t id, struct server_keys *keys)
{
    pthread_mutex_lock(&members->mutex);
    const struct record *record = g_hash_table_lookup(members->servers, &id);
    *keys = record ? record->keys : (struct server_keys){0};
    pthread_mutex_unlock(&members->mutex);
    return keys->token != 0;
}

/* Whenever the table has doubled, so each new mount pays for two lookups at most. With the mutex,
 * which it lets go of. */
static void sweep_and_unlock(struct members *members)
{
    guint count = g_hash_table_size(members->mounts);
    if (count < members->sweep_at) {
        pthread_mutex_unlock(&members->mutex);
        return;
    }
    members->sweep_at = 2 * count;
    g_autofree void **keys = g_hash_table_get_keys_as_array(members->mounts, NULL);
    g_autofree uint64_t *ids = g_new(uint64_t, count);
    for (guint i = 0; i < count; i++)
        ids[i] = *(const uint64_t *)keys[i];
    pthread_mutex_unlock(&members->mutex);

    guint gone = 0;
    for (guint i = 0; i < count; i++)
        if (!members->exists(members->context, ids[i]))
            ids[gone++] = ids[i];
    pthread_mutex_lock(&members->mutex);
    for (guint i = 0; i < gone; i++)
        g_hash_table_remove(members->mounts, &ids[i]);
    members->sweep_at = MAX(2 * g_hash_table_size(members->mounts), SWEEP_LEAST);
    pthread_mutex_unlock(&members->mutex);
}

void members_note_address(struct members *members, uint64_t session, const char *address)
{
    pthread_mutex_lock(&members->mutex);
    struct record *record = enter(members->mounts, session);
    if (g_strcmp0(record->address, address) != 0) {
        g_free(record->address);
        record->address = g_strdup(address);
    }
    sweep_and_unlock(members);
}

int members_note_report(struct members *members, const struct mount_report *report,
                        struct error *error)
{
    if (report->users_count > LOAD_LISTED_MAX || report->files_count > LOAD_LISTED_MAX)
        return error_set(error, -EINVAL, "users and files: there may be up to %d of each",
                         LOAD_LISTED_MAX);
    GString *config = report->config ? pack(member_config_schema(), report->config) : NULL;
    if (config && config->len > CONFIG_BYTES_MAX) {
        replace(&config, NULL);
        return error_set(error, -EINVAL, "config: it may take up to %d bytes", CONFIG_BYTES_MAX);
    }
    struct mount_report load = *report;
    load.config = NULL;
    pthread_mutex_lock(&members->mutex);
    struct record *record = enter(members->mounts, report->session);
    if (config)
        replace(&record->config, config);
    replace(&record->load, load.total.calls > 0 ? pack(mount_report_schema(), &load) : NULL);
    record->loaded_ms = clock_ms();
    sweep_and_unlock(members);
    return 0;
}

static uint64_t scaled(uint64_t count, uint64_t span_ms)
{
    return (uint64_t)MIN((double)count * SCALE_S * 1000 / (double)MAX(span_ms, 1),
                         (double)COUNT_MAX);
}

static void scale(struct load_count *counts, size_t count, uint64_t span_ms)
{
    for (struct load_count *each = counts; count-- > 0; each++) {
        each->calls = scaled(each->calls, span_ms);
        each->read_bytes = scaled(each->read_bytes, span_ms);
        each->written_bytes = scaled(each->written_bytes, span_ms);
        each->busy_us = scaled(each->busy_us, span_ms);
    }
}

struct members_mount members_mount(struct members *members, uint64_t session, bool with_settings,
                                   struct arena *arena)
{
    SCOPED_ARENA(scratch);
    struct members_mount mount = {0};
    pthread_mutex_lock(&members->mutex);
    const struct record *record = g_hash_table_lookup(members->mounts, &session);
    mount.address = arena_text(arena, record && record->address ? record->address : "");
    mount.config = config_of(record, with_settings ? arena : &scratch);
    if (record && record->load && clock_ms() - record->loaded_ms < STALE_MS)
        unpack(mount_report_schema(), record->load, arena, &mount.load);
    pthread_mutex_unlock(&members->mutex);

    if (mount.config && !with_settings) {
        const char *version = arena_text(arena, mount.config->version);
        mount.config = ARENA_NEW(arena, struct member_config, 1);
        *mount.config = (struct member_config){.version = version};
    }
    scale(&mount.load.total, 1, mount.load.span_ms);
    scale(mount.load.users, mount.load.users_count, mount.load.span_ms);
    scale(mount.load.files, mount.load.files_count, mount.load.span_ms);
    return mount;
}

struct load_rates members_rates(const struct load_count *count)
{
    return (struct load_rates){.calls = (double)count->calls / SCALE_S,
                               .read_bytes = count->read_bytes / SCALE_S,
                               .written_bytes = count->written_bytes / SCALE_S,
                               .mean_us = count->busy_us / MAX(count->calls, 1),
                               .slowest_us = count->slowest_us};
}
