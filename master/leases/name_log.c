#include "master/leases/name_log.h"

#include "common/wire/inode_numbers.h"
#include "master/leases/private.h"

enum {
    DIRECTORY_CHANGES_MAX = 8192,
    CHANGES_MAX = 262144,
    DIRECTORY_WEIGHT = 12, /* an empty record takes the memory of so many changes */
};

struct changed_name {
    uint64_t version, cookie;
};

struct record {
    uint64_t ino;
    uint64_t since, until; /* it has every change after the one version, and up to the other */
    GArray *changes;       /* struct changed_name, oldest first */
    GList link;
};

struct name_log {
    GHashTable *records;
    GQueue by_age; /* the least recently changed first */
    size_t weight;
};

/* These need the mutex. */

static void forget(struct name_log *log, struct record *record)
{
    log->weight -= DIRECTORY_WEIGHT + record->changes->len;
    g_queue_unlink(&log->by_age, &record->link);
    g_hash_table_remove(log->records, record);
    g_array_free(record->changes, true);
    g_free(record);
}

struct name_log *name_log_new(void)
{
    struct name_log *log = g_new0(struct name_log, 1);
    log->records = g_hash_table_new(g_int64_hash, g_int64_equal);
    return log;
}

void name_log_free(struct name_log *log)
{
    while (log->by_age.head)
        forget(log, log->by_age.head->data);
    g_hash_table_destroy(log->records);
    g_free(log);
}

static struct record *begin_record(struct name_log *log, uint64_t ino, uint64_t since)
{
    struct record *record = g_new(struct record, 1);
    *record =
        (struct record){ino, since, since, g_array_new(false, false, sizeof(struct changed_name)),
                        .link.data = record};
    g_hash_table_add(log->records, record);
    g_queue_push_tail_link(&log->by_age, &record->link);
    log->weight += DIRECTORY_WEIGHT;
    return record;
}

static void drop_older_half(struct name_log *log, struct record *record)
{
    guint count = record->changes->len / 2;
    record->since = g_array_index(record->changes, struct changed_name, count - 1).version;
    g_array_remove_range(record->changes, 0, count);
    log->weight -= count;
}

void name_log_note(struct name_log *log, const struct touch *touch)
{
    uint64_t version = touch->directory_version;
    if (version == 0 || touch->created || !ino_is_live(touch->ino))
        return;
    struct record *record = g_hash_table_lookup(log->records, &touch->ino);
    bool whole = touch->names <= G_N_ELEMENTS(touch->cookies);
    /* After a failed commit, versions are used again. */
    if (record && (!whole || record->until + 1 != version))
        forget(log, g_steal_pointer(&record));
    if (!whole)
        return;
    record = record ? record : begin_record(log, touch->ino, version - 1);
    record->until = version;
    for (uint32_t i = 0; i < touch->names; i++)
        g_array_append_vals(record->changes, &(struct changed_name){version, touch->cookies[i]}, 1);
    log->weight += touch->names;
    g_queue_unlink(&log->by_age, &record->link);
    g_queue_push_tail_link(&log->by_age, &record->link);
    if (record->changes->len > DIRECTORY_CHANGES_MAX)
        drop_older_half(log, record);
    while (log->weight > CHANGES_MAX)
        forget(log, log->by_age.head->data);
}

/* This takes it. */

bool name_log_list(struct sessions *sessions, const struct name_span *span, struct arena *arena,
                   struct name_changes *changes)
{
    pthread_mutex_lock(&sessions->mutex);
    const struct record *record = g_hash_table_lookup(sessions->names->records, &span->directory);
    bool known = record && record->since <= span->since && span->since <= span->until &&
                 span->until <= record->until;
    for (guint i = known ? record->changes->len : 0; known && i-- > 0;) {
        const struct changed_name *change = &g_array_index(record->changes, struct changed_name, i);
        if (change->version <= span->since)
            break;
        if (change->version <= span->until)
            *ARENA_PUSH(arena, changes->cookies) = change->cookie;
        known = changes->cookies_count <= span->limit;
    }
    pthread_mutex_unlock(&sessions->mutex);
    return known;
}
