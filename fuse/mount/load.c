#include "fuse/mount/load.h"

#include <stdlib.h>

#include "common/base/order.h"
#include "common/env/clock.h"

enum {
    COUNTED_MAX = 4096,      /* users, and files, between two reports */
    BYTES_A_CALL = 64 << 10, /* that weigh as much, when it comes to whom to forget */
    UNHEARD_MS = 60 * 1000,  /* between two tries at a master that takes no reports */
};

struct load {
    struct client *client;
    struct configuration *configuration;
    pthread_t thread;
    _Atomic bool stopping; /* set with the mutex */

    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t stop;
    struct load_count total;
    GHashTable *users, *files; /* of struct load_count, by key */
    uint64_t since_ms;
};

static GHashTable *table_new(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

struct load *load_new(void)
{
    struct load *load = g_new(struct load, 1);
    *load = (struct load){.users = table_new(), .files = table_new(), .since_ms = clock_ms()};
    pthread_mutex_init(&load->mutex, NULL);
    pthread_cond_init(&load->stop, NULL);
    return load;
}

void load_free(struct load *load)
{
    pthread_cond_destroy(&load->stop);
    pthread_mutex_destroy(&load->mutex);
    g_hash_table_destroy(load->users);
    g_hash_table_destroy(load->files);
    g_free(load);
}

static uint64_t bytes_of(const struct load_count *count)
{
    return count->read_bytes + count->written_bytes;
}

static gboolean is_light(void *key, void *value, void *most)
{
    (void)value;
    const struct load_count *count = key;
    return count->calls + bytes_of(count) / BYTES_A_CALL <= *(const uint64_t *)most;
}

/* A walk over a million files must neither fill memory nor hide a busy file that comes after it. */
static void add_to(GHashTable *table, uint64_t key, const struct load_count *part)
{
    struct load_count *count = g_hash_table_lookup(table, &key);
    if (!count && g_hash_table_size(table) == COUNTED_MAX)
        for (uint64_t most = 1; g_hash_table_size(table) > COUNTED_MAX / 2; most *= 2)
            g_hash_table_foreach_remove(table, is_light, &most);
    if (!count) {
        count = g_new(struct load_count, 1);
        *count = (struct load_count){.key = key};
        g_hash_table_add(table, count);
    }
    load_count_add(count, part);
}

void load_add(struct load *load, uint32_t uid, uint64_t ino, struct load_count count)
{
    pthread_mutex_lock(&load->mutex);
    load_count_add(&load->total, &count);
    add_to(load->users, uid, &count);
    add_to(load->files, ino, &count);
    pthread_mutex_unlock(&load->mutex);
}

static int by_calls(const void *left, const void *right)
{
    return ORDER((*(struct load_count *const *)right)->calls,
                 (*(struct load_count *const *)left)->calls);
}

static int by_bytes(const void *left, const void *right)
{
    return ORDER(bytes_of(*(struct load_count *const *)right),
                 bytes_of(*(struct load_count *const *)left));
}

/* Half of them by calls, and of the others half by bytes. Frees the table. */
static struct load_count *choose_busiest(GHashTable *table, struct arena *arena, size_t *chosen)
{
    guint count = 0;
    g_autofree void **all = g_hash_table_get_keys_as_array(table, &count);
    guint half = MIN(count, LOAD_LISTED_MAX / 2);
    qsort(all, count, sizeof *all, by_calls);
    qsort(all + half, count - half, sizeof *all, by_bytes);
    *chosen = MIN(count, LOAD_LISTED_MAX);
    struct load_count *busiest = ARENA_NEW(arena, struct load_count, *chosen + 1);
    for (size_t i = 0; i < *chosen; i++)
        busiest[i] = *(const struct load_count *)all[i];
    g_hash_table_destroy(table);
    return busiest;
}

void load_take(struct load *load, struct arena *arena, struct mount_report *report)
{
    pthread_mutex_lock(&load->mutex);
    GHashTable *users = load->users, *files = load->files;
    uint64_t now_ms = clock_ms();
    *report = (struct mount_report){.span_ms = now_ms - load->since_ms, .total = load->total};
    load->users = table_new();
    load->files = table_new();
    load->total = (struct load_count){0};
    load->since_ms = now_ms;
    pthread_mutex_unlock(&load->mutex);
    report->users = choose_busiest(users, arena, &report->users_count);
    report->files = choose_busiest(files, arena, &report->files_count);
}

/* What the master has been told last. */
struct told {
    uint64_t session, term, generation;
    bool busy;
    uint64_t quiet_until_ms;
};

static bool is_stopping(void *load)
{
    return ((struct load *)load)->stopping;
}

static void tell(struct load *load, struct told *told)
{
    SCOPED_ARENA(arena);
    struct client_counters counted;
    struct mount_report report;
    client_count(load->client, &counted);
    load_take(load, &arena, &report);
    const struct told now = {counted.session, counted.term,
                             configuration_generation(load->configuration), report.total.calls > 0,
                             0};
    bool same_master = now.session == told->session && now.term == told->term;
    if (!counted.connected || (same_master && clock_ms() < told->quiet_until_ms))
        return;
    if (!same_master || now.generation != told->generation)
        report.config = member_describe(load->configuration, &arena);
    else if (!now.busy && !told->busy)
        return;
    report.session = now.session;
    const struct caller caller = {clock_ms() + LOAD_REPORT_MS, is_stopping, load};
    int code = client_report(load->client, &caller, &report);
    if (code == 0)
        *told = now;
    else if (code != -E_UNREACHABLE && code != -E_BUSY && code != -ETIMEDOUT)
        *told = (struct told){now.session, now.term, .quiet_until_ms = clock_ms() + UNHEARD_MS};
}

static void *run(void *context)
{
    struct load *load = context;
    struct told told = {0};
    while (!load->stopping) {
        uint64_t next_ms = clock_ms() + LOAD_REPORT_MS;
        tell(load, &told);
        pthread_mutex_lock(&load->mutex);
        while (!load->stopping && clock_wait_until(&load->stop, &load->mutex, next_ms))
            continue;
        pthread_mutex_unlock(&load->mutex);
    }
    return NULL;
}

void load_start(struct load *load, struct client *client, struct configuration *configuration)
{
    load->client = client;
    load->configuration = configuration;
    INVARIANT(pthread_create(&load->thread, NULL, run, load) == 0);
}

void load_stop(struct load *load)
{
    pthread_mutex_lock(&load->mutex);
    load->stopping = true;
    pthread_cond_signal(&load->stop);
    pthread_mutex_unlock(&load->mutex);
    pthread_join(load->thread, NULL);
}
