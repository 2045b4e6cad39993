#include "master/members/disk_orders.h"

#include <pthread.h>

#include "common/env/clock.h"

enum {
    ORDERS_MAX = 4096,
    WANTED_MS = 3000, /* after a poll: the order of a command that has ended is not handed out */
    KEPT_MS = 600000, /* so that a request which comes late is not taken for a new one */
};

struct record {
    struct arena arena;
    uint64_t server;
    struct disk_order order;
    struct job_outcome outcome; /* zeroed until it is done */
    uint64_t polled_ms;
};

struct disk_orders {
    pthread_mutex_t mutex;
    GPtrArray *records; /* oldest first */
};

static void record_free(void *record)
{
    arena_free(&((struct record *)record)->arena);
    g_free(record);
}

struct disk_orders *disk_orders_new(void)
{
    struct disk_orders *orders = g_new(struct disk_orders, 1);
    *orders = (struct disk_orders){PTHREAD_MUTEX_INITIALIZER,
                                   g_ptr_array_new_with_free_func(record_free)};
    return orders;
}

void disk_orders_free(struct disk_orders *orders)
{
    if (!orders)
        return;
    g_ptr_array_free(orders->records, true);
    pthread_mutex_destroy(&orders->mutex);
    g_free(orders);
}

/* It also drops those that are too old. */
static struct record *find(struct disk_orders *orders, uint64_t id)
{
    struct record *found = NULL;
    for (guint i = orders->records->len; i-- > 0;) {
        struct record *record = orders->records->pdata[i];
        if (record->order.id == id)
            found = record;
        else if (clock_ms() - record->polled_ms > KEPT_MS)
            g_ptr_array_remove_index(orders->records, i);
    }
    return found;
}

int disk_orders_give(struct disk_orders *orders, uint64_t server, const struct disk_order *order,
                     struct error *error)
{
    pthread_mutex_lock(&orders->mutex);
    bool known = find(orders, order->id), fits = orders->records->len < ORDERS_MAX;
    if (!known && fits) {
        struct record *record = g_new(struct record, 1);
        *record = (struct record){.server = server, .polled_ms = clock_ms()};
        schema_copy(disk_order_schema(), order, &record->arena, &record->order);
        g_ptr_array_add(orders->records, record);
    }
    pthread_mutex_unlock(&orders->mutex);
    return known || fits ? 0 : error_set(error, -E_BUSY, "there are too many orders about disks");
}

int disk_orders_poll(struct disk_orders *orders, uint64_t id, struct disk_progress *progress,
                     struct error *error)
{
    pthread_mutex_lock(&orders->mutex);
    struct record *record = find(orders, id);
    progress->known = record != NULL;
    progress->done = record && record->outcome.id;
    int code = record ? record->outcome.error : 0;
    if (code)
        error_set(error, code, "%s", record->outcome.message);
    if (record)
        record->polled_ms = clock_ms();
    pthread_mutex_unlock(&orders->mutex);
    return code;
}

struct disk_order *disk_orders_exchange(struct disk_orders *orders, uint64_t server,
                                        const struct job_outcome *outcome, struct arena *arena)
{
    struct disk_order *next = NULL;
    pthread_mutex_lock(&orders->mutex);
    for (guint i = 0; i < orders->records->len; i++) {
        struct record *record = orders->records->pdata[i];
        if (record->server != server || record->outcome.id)
            continue;
        if (outcome && outcome->id == record->order.id) {
            schema_copy(job_outcome_schema(), outcome, &record->arena, &record->outcome);
        } else if (!next && clock_ms() - record->polled_ms < WANTED_MS) {
            next = ARENA_NEW(arena, struct disk_order, 1);
            schema_copy(disk_order_schema(), &record->order, arena, next);
        }
    }
    pthread_mutex_unlock(&orders->mutex);
    return next;
}
