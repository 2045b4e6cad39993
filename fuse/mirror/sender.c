/* Keeps several pages on their way at once. Each lane takes the next page from the source, has its
 * bytes carried over, and gives it to the destination once the page before it is there. */
#include "common/env/clock.h"
#include "common/env/pool.h"
#include "fuse/mirror/carrier.h"
#include "fuse/mirror/round.h"

/* A page is what a failure wastes, and must arrive within the timeout. So its size follows the
 * link's speed. */
enum {
    LANES = 6,
    PAGE_BYTES_LEAST = 64 << 10,
    PAGE_BYTES_FIRST = 1 << 20,
    PAGE_BYTES_MOST = 8 << 20,
    QUICK_PAGE_MS = 1500,
    SLOW_PAGE_MS = 6000,
};

struct sender {
    const struct round *round;
    struct carrier *carrier;

    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t changed;
    bool fetching, fetched_all;
    GByteArray *cursor; /* belongs to the lane that is fetching */
    uint64_t page_bytes;
    uint64_t fetched, delivered; /* pages */
    struct mirror_report *report;
    int code;
    struct error *error;
};

/* With the mutex. A lane that was only stopped may get here before the one that has the cause. */
static void note(struct sender *sender, int code, const struct error *error)
{
    if (code < 0 && (sender->code == 0 || sender->code == -EINTR)) {
        sender->code = code;
        *sender->error = *error;
        carrier_stop(sender->carrier);
    }
    pthread_cond_broadcast(&sender->changed);
}

/* False once there is nothing more to do. The page has no `number` if it has no steps. */
static bool fetch(struct sender *sender, struct arena *arena, struct mirror_page *page)
{
    pthread_mutex_lock(&sender->mutex);
    while (sender->fetching)
        pthread_cond_wait(&sender->changed, &sender->mutex);
    bool more = sender->fetching = sender->code == 0 && !sender->fetched_all;
    uint64_t bytes = sender->page_bytes;
    pthread_mutex_unlock(&sender->mutex);
    if (!more)
        return false;

    GByteArray *cursor = sender->cursor;
    struct steps_page steps = {0};
    struct error error;
    int code = round_fetch_steps(sender->round, (struct bytes){cursor->data, cursor->len}, bytes,
                                 arena, &steps, &error);
    pthread_mutex_lock(&sender->mutex);
    if (code == 0) {
        /* An empty last page counts too, if the destination holds a cursor that it must end. */
        bool ends = steps.next.length == 0 && sender->fetched + sender->round->cursor.length > 0;
        *page =
            (struct mirror_page){.round = sender->round->name,
                                 .number = steps.steps_count > 0 || ends ? ++sender->fetched : 0,
                                 .steps = steps.steps,
                                 .steps_count = steps.steps_count,
                                 .cursor = steps.next};
        g_byte_array_append(g_byte_array_set_size(cursor, 0), steps.next.data,
                            (guint)steps.next.length);
        sender->fetched_all = steps.next.length == 0;
    }
    sender->fetching = false;
    note(sender, code, &error);
    pthread_mutex_unlock(&sender->mutex);
    return code == 0;
}

/* With the mutex. */
static void adapt(struct sender *sender, uint64_t bytes, uint64_t took_ms)
{
    if (took_ms > SLOW_PAGE_MS)
        sender->page_bytes = MAX(MIN(sender->page_bytes, bytes / 2), PAGE_BYTES_LEAST);
    else if (took_ms < QUICK_PAGE_MS)
        sender->page_bytes = CLAMP(2 * bytes, sender->page_bytes, PAGE_BYTES_MOST);
}

static void deliver(struct sender *sender, struct stage *stage, struct mirror_page *page,
                    struct arena *arena)
{
    const struct mirror_order *order = sender->round->order;
    struct error error;
    uint64_t bytes, began_ms = clock_ms();
    int code = carrier_stage(sender->carrier, stage, page, arena, &bytes, &error);
    pthread_mutex_lock(&sender->mutex);
    adapt(sender, bytes, clock_ms() - began_ms);
    note(sender, code, &error);
    while (sender->code == 0 && sender->delivered + 1 != page->number)
        pthread_cond_wait(&sender->changed, &sender->mutex);
    bool failed = sender->code < 0;
    pthread_mutex_unlock(&sender->mutex);
    if (failed)
        return;

    code = mirror_ask(order, &order->destination,
                      &(struct op_mirror){.run = sender->round->run, .page = page}, arena,
                      &(struct mirror_state){0}, &error);
    pthread_mutex_lock(&sender->mutex);
    if (code == 0) {
        sender->delivered++;
        sender->report->steps += page->steps_count;
        sender->report->bytes += bytes;
        if (order->moved)
            *order->moved += bytes;
    }
    note(sender, code, &error);
    pthread_mutex_unlock(&sender->mutex);
}

static void run_lane(void *stage, void *context)
{
    for (bool more = true; more;) {
        SCOPED_ARENA(arena);
        struct mirror_page page = {0};
        more = fetch(context, &arena, &page);
        if (page.number != 0)
            deliver(context, stage, &page, &arena);
    }
}

int round_send(const struct round *round, struct mirror_report *report, struct error *error)
{
    uint64_t rate = round->order->rate;
    struct sender sender = {.round = round,
                            .carrier = carrier_new(round->order),
                            .mutex = PTHREAD_MUTEX_INITIALIZER,
                            .changed = PTHREAD_COND_INITIALIZER,
                            .cursor = g_byte_array_new(),
                            .page_bytes = rate ? CLAMP(rate / 4, PAGE_BYTES_LEAST, PAGE_BYTES_FIRST)
                                               : PAGE_BYTES_FIRST,
                            .report = report,
                            .error = error};
    g_byte_array_append(sender.cursor, round->cursor.data, (guint)round->cursor.length);
    struct stage stages[LANES] = {0};
    struct pool *lanes = pool_new(run_lane, &sender, (struct pool_size){.usual = LANES});
    for (size_t i = 0; i < LANES; i++)
        pool_push(lanes, &stages[i]);
    pool_free(lanes);
    carrier_free(sender.carrier);
    g_byte_array_unref(sender.cursor);
    return sender.code;
}
