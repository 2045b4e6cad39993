/* A lease that runs out only suspends the term: if a later renewal succeeds, nobody else has led
 * in between. So an election within etcd need not cost the mounts their caches. */
#include "master/log/etcd/leadership.h"

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "master/log/etcd/replay.h"

enum {
    RENEWALS_A_LEASE = 5,
    RETRY_MS = 20,
    APPEND_MS = 1000,      /* for the first try */
    APPEND_MS_MAX = 20000, /* for all; etcd may refuse appends and yet take renewals */
    SUSPENSION_MS = 1500,  /* after which the master would begin to doubt its chunkservers */
    RECORDS_KEPT_MAX = 1 << 20,
};

struct leadership {
    struct etcd *etcd;
    struct log_leader own;
    struct arena names;
    pthread_t renewer;
    _Atomic uint64_t valid_until_ms;
    _Atomic bool ended; /* set with the mutex */

    pthread_mutex_t mutex; /* guards `head`, `successor` and `names` */
    pthread_cond_t end;
    struct log_point head;
    const char *successor;

    /* The committing thread's: */
    GString *records;
    uint64_t checksum;
};

static void extend(struct leadership *leadership, uint64_t sent_ms)
{
    leadership->valid_until_ms = clock_lease_end_ms(sent_ms, leadership->own.lease_ms);
}

/* Little patience passes over a silent member in time, but an etcd with slow disks needs more. */
static void *keep_renewing(void *context)
{
    struct leadership *leadership = context;
    const struct log_leader *own = &leadership->own;
    const uint64_t period_ms = own->lease_ms / RENEWALS_A_LEASE;
    uint64_t rest_ms = period_ms, patience_ms = period_ms;
    while (leadership_rest(leadership, rest_ms)) {
        struct error error;
        uint64_t sent_ms = clock_ms();
        int code = shared_log_set_leader(leadership->etcd, own, own, patience_ms, &error);
        uint64_t took_ms = clock_ms() - sent_ms;
        if (code == 0)
            extend(leadership, sent_ms);
        else if (code == -ESTALE || clock_ms() > leadership->valid_until_ms + SUSPENSION_MS)
            leadership_end(leadership, error.message, NULL);
        patience_ms = CLAMP(took_ms * 3 / 2, period_ms, own->lease_ms / 2);
        rest_ms = code == 0 ? period_ms - MIN(took_ms, period_ms) : RETRY_MS;
    }
    return NULL;
}

struct leadership *leadership_begin(struct etcd *etcd, const struct log_leader *own,
                                    const struct log_point *head, uint64_t claimed_ms)
{
    struct leadership *leadership = g_new0(struct leadership, 1);
    leadership->etcd = etcd;
    schema_copy(log_leader_schema(), own, &leadership->names, &leadership->own);
    leadership->head = *head;
    leadership->records = g_string_new(NULL);
    pthread_mutex_init(&leadership->mutex, NULL);
    pthread_cond_init(&leadership->end, NULL);
    extend(leadership, claimed_ms);
    thread_start(&leadership->renewer, keep_renewing, leadership);
    return leadership;
}

void leadership_end(struct leadership *leadership, const char *reason, const char *successor)
{
    pthread_mutex_lock(&leadership->mutex);
    if (!leadership->ended) {
        leadership->ended = true;
        leadership->successor = successor ? arena_text(&leadership->names, successor) : NULL;
        log_warning("this master leads no more: %s", reason);
        pthread_cond_broadcast(&leadership->end);
    }
    pthread_mutex_unlock(&leadership->mutex);
}

void leadership_resign(struct leadership *leadership)
{
    INVARIANT(leadership->ended);
    pthread_join(leadership->renewer, NULL);
    const struct log_leader vacancy = {.lease_ms = leadership->own.lease_ms,
                                       .successor = leadership->successor};
    shared_log_set_leader(leadership->etcd, &leadership->own, &vacancy, APPEND_MS, NULL);
}

void leadership_free(struct leadership *leadership)
{
    g_string_free(leadership->records, true);
    arena_free(&leadership->names);
    pthread_cond_destroy(&leadership->end);
    pthread_mutex_destroy(&leadership->mutex);
    g_free(leadership);
}

bool leadership_rest(struct leadership *leadership, uint64_t duration_ms)
{
    uint64_t until_ms = clock_ms() + duration_ms;
    pthread_mutex_lock(&leadership->mutex);
    while (!leadership->ended && clock_wait_until(&leadership->end, &leadership->mutex, until_ms))
        continue;
    bool leads = !leadership->ended;
    pthread_mutex_unlock(&leadership->mutex);
    return leads;
}

int leadership_check(struct leadership *leadership, struct error *error)
{
    if (leadership->ended)
        return error_set(error, -E_BUSY, "this master leads no more");
    if (clock_ms() >= leadership->valid_until_ms)
        return error_set(error, -E_BUSY, "the leader cannot renew its lease in etcd");
    return 0;
}

const struct log_leader *leadership_claim(const struct leadership *leadership)
{
    return &leadership->own;
}

struct log_point leadership_head(struct leadership *leadership)
{
    pthread_mutex_lock(&leadership->mutex);
    struct log_point head = leadership->head;
    pthread_mutex_unlock(&leadership->mutex);
    return head;
}

void leadership_start_batch(struct leadership *leadership)
{
    if (leadership->records->allocated_len > RECORDS_KEPT_MAX) {
        g_string_free(leadership->records, true);
        leadership->records = g_string_new(NULL);
    }
    g_string_truncate(leadership->records, 0);
    leadership->checksum = 0;
}

void leadership_add(struct leadership *leadership, const struct log_record *record,
                    const struct result *result)
{
    leadership->checksum =
        replay_collect(leadership->records, leadership->checksum, record, result);
}

/* Only an answer from etcd settles a try, so this goes on until there is one or the term is over.
 */
static int append_part(struct leadership *leadership, const struct log_batch *part,
                       struct meanwhile *meanwhile, struct error *error)
{
    struct error cause;
    uint64_t start_ms = clock_ms();
    while (!leadership->ended) {
        uint64_t patience_ms = APPEND_MS + (clock_ms() - start_ms) / 4;
        int code = shared_log_append(leadership->etcd, &leadership->own, part, patience_ms,
                                     meanwhile, &cause);
        if (code == 0)
            return 0;
        if (code == -ESTALE || clock_ms() - start_ms > APPEND_MS_MAX)
            leadership_end(leadership, cause.message, NULL);
        log_debug("appending after position %" G_GUINT64_FORMAT ": %s", part->before.position,
                  cause.message);
        leadership_rest(leadership, RETRY_MS);
    }
    return leadership_check(leadership, error);
}

static void prepare(void *txn)
{
    store_prepare(txn);
}

int leadership_append(struct leadership *leadership, struct txn *txn, struct error *error)
{
    const GString *records = leadership->records;
    if (records->len == 0)
        return 0;
    struct log_batch part = {
        .before = leadership_head(leadership),
        .after = replay_point(txn),
        .checksum = leadership->checksum,
        .length = records->len,
    };
    /* The transaction has failed, so its results mean nothing. */
    if (part.after.mark == 0) {
        leadership_end(leadership, "its store has failed", NULL);
        return leadership_check(leadership, error);
    }
    part.after.weight = part.before.weight + records->len + SHARED_LOG_KEY_WEIGHT;
    struct meanwhile meanwhile = {prepare, txn};
    for (; part.offset < part.length; part.offset += part.records.length) {
        part.records = (struct bytes){(const uint8_t *)records->str + part.offset,
                                      MIN(part.length - part.offset, SHARED_LOG_PART_MAX)};
        int code = append_part(leadership, &part, &meanwhile, error);
        if (code < 0)
            return code;
    }
    pthread_mutex_lock(&leadership->mutex);
    leadership->head = part.after;
    pthread_mutex_unlock(&leadership->mutex);
    return 0;
}
