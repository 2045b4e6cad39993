/* All its work is in steps that hold the writer for a few milliseconds, with a rest after each. */
#include "master/store/upkeep.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "master/store/bulk.h"
#include "master/store/conversion.h"
#include "master/store/health_private.h"
#include "master/store/merged.h"
#include "master/store/scrub.h"
#include "master/store/shrink.h"
#include "master/store/stored.h"
#include "master/store/transaction.h"
#include "master/store/tree/room.h"
#include "master/store/tree/walk.h"
#include "master/store/unsettled.h"

enum {
    LOOK_MS = 1000,
    REST_MS = 10,
    RESCRUB_MS_MAX = 60000, /* while it counts as damaged, which a passing error may have caused */
    CONVERSION_SLACK = 4 << 20,
};

struct upkeep {
    struct store *store;
    struct store_settings settings;
    pthread_t thread;

    pthread_mutex_t mutex; /* guards `stopping` */
    pthread_cond_t stop;
    bool stopping;

    /* The thread's: */
    struct shrink shrink;
    struct scrub scrub;
    uint64_t scrubbed_ms; /* when the last pass ended; 0 before the first */
    uint64_t scrub_rest_ms;
};

static void check_files(struct store *store)
{
    struct pager *pager = store->pager;
    bool mended = false;
    pthread_mutex_lock(&store->write_lock);
    int code = pager_check_superblock(pager, &mended);
    if (code == 0 || code == -ESTALE)
        store->overwritten = code == -ESTALE;
    struct error displaced = {0};
    transaction_check_whereabouts(store, &displaced);
    pager_reclaim(pager, false);
    pthread_mutex_lock(&store->health->mutex);
    store->health->displaced = displaced;
    struct store_figures *figures = &store->health->figures;
    figures->file_bytes = pager->size;
    figures->used_bytes = (uint64_t)pager->map.used * PAGE_BYTES;
    figures->converting = store->format1 != NULL;
    figures->mended += mended && code == 0;
    pthread_mutex_unlock(&store->health->mutex);
    pthread_mutex_unlock(&store->write_lock);
    if (mended && code == 0)
        log_warning("the superblock of " PAGER_FILE " was damaged, and has been written again");
}

static void drop_damaged_log(struct store *store)
{
    struct txn *txn;
    if (health_check_intact(store, NULL) == 0 || store_begin_write(store, &txn, NULL) < 0)
        return;
    bulk_drop_damaged_log(txn);
    store_commit(txn, NULL);
}

/* A conversion that ran out of room would leave the master with less than it had. */
static int check_room(struct txn *txn, uint64_t reserve, struct error *error)
{
    struct pager *pager = txn->store->pager;
    uint64_t all = format1_bytes(txn->store->format1);
    uint64_t needed = all - MIN(all, (uint64_t)pager->map.used * PAGE_BYTES) + CONVERSION_SLACK;
    uint64_t room = room_claim(pager, reserve) + room_on_disk(pager);
    if (room >= needed + reserve)
        return 0;
    return error_set(error, -ENOSPC, "its disk needs %" PRIu64 " MiB more room for that",
                     ((needed + reserve - room) >> 20) + 1);
}

static bool convert(struct upkeep *upkeep)
{
    struct store *store = upkeep->store;
    struct txn *txn;
    struct error error = {0};
    if (store_begin_write(store, &txn, NULL) < 0)
        return false;
    bool converting = txn->format1 != NULL;
    int code = converting ? check_room(txn, upkeep->settings.reserve, &error) : 0;
    if (converting && code == 0) {
        merged_fold(txn);
        if (txn->failure == 0)
            stored_note_change(txn, conversion_step(txn));
        code = store_commit(txn, &error);
    } else {
        store_end(txn, NULL);
    }
    if (code < 0)
        error_wrap(&error, code, "the master's store cannot be converted to format %d",
                   STORE_FORMAT);
    pthread_mutex_lock(&store->health->mutex);
    bool news = code < 0 && !*store->health->stalled.message;
    store->health->stalled = error;
    pthread_mutex_unlock(&store->health->mutex);
    if (news)
        log_warning("%s", error.message);
    return converting && code == 0;
}

static void find_leaked_pages(struct store *store)
{
    pthread_mutex_lock(&store->write_lock);
    if (store->pager->leaks)
        walk_recount(store->pager);
    pthread_mutex_unlock(&store->write_lock);
}

/* The first pass comes at once: the master may have been stopped for years. */
static bool scrub(struct upkeep *upkeep)
{
    struct store *store = upkeep->store;
    uint64_t rest_ms = upkeep->settings.scrub_interval_ms;
    if (health_check_intact(store, NULL) < 0)
        rest_ms = MIN(rest_ms, upkeep->scrub_rest_ms);
    else
        upkeep->scrub_rest_ms = 0;
    if (!upkeep->scrub.running && upkeep->scrubbed_ms != 0 &&
        clock_ms() - upkeep->scrubbed_ms < rest_ms)
        return false;
    if (scrub_step(store, &upkeep->scrub))
        return true;
    upkeep->scrubbed_ms = clock_ms();
    if (health_check_intact(store, NULL) == 0)
        find_leaked_pages(store);
    else
        upkeep->scrub_rest_ms = CLAMP(2 * upkeep->scrub_rest_ms, LOOK_MS, RESCRUB_MS_MAX);
    return false;
}

static bool rest(struct upkeep *upkeep, uint64_t duration_ms)
{
    uint64_t until_ms = clock_ms() + duration_ms;
    pthread_mutex_lock(&upkeep->mutex);
    while (!upkeep->stopping && clock_wait_until(&upkeep->stop, &upkeep->mutex, until_ms))
        continue;
    bool stopping = upkeep->stopping;
    pthread_mutex_unlock(&upkeep->mutex);
    return !stopping;
}

static void *run(void *context)
{
    struct upkeep *upkeep = context;
    struct store *store = upkeep->store;
    bool converting = false, shrinking = false, scrubbing = false;
    uint64_t look_ms = 0;
    do {
        if (unsettled_exists(store))
            continue;
        bool look = clock_ms() >= look_ms;
        if (look) {
            look_ms = clock_ms() + LOOK_MS;
            check_files(store);
            drop_damaged_log(store);
        }
        converting = (look || converting) && convert(upkeep);
        shrinking =
            (look || shrinking) && shrink_step(store, &upkeep->shrink, upkeep->settings.reserve);
        scrubbing = (look || scrubbing) && scrub(upkeep);
    } while (rest(upkeep, converting || shrinking || scrubbing ? REST_MS : LOOK_MS));
    return NULL;
}

struct upkeep *upkeep_start(struct store *store, const struct store_settings *settings)
{
    struct upkeep *upkeep = g_new0(struct upkeep, 1);
    upkeep->store = store;
    upkeep->settings = *settings;
    pthread_mutex_init(&upkeep->mutex, NULL);
    pthread_cond_init(&upkeep->stop, NULL);
    thread_start(&upkeep->thread, run, upkeep);
    return upkeep;
}

void upkeep_stop(struct upkeep *upkeep)
{
    if (!upkeep)
        return;
    pthread_mutex_lock(&upkeep->mutex);
    upkeep->stopping = true;
    pthread_cond_signal(&upkeep->stop);
    pthread_mutex_unlock(&upkeep->mutex);
    pthread_join(upkeep->thread, NULL);
    pthread_cond_destroy(&upkeep->stop);
    pthread_mutex_destroy(&upkeep->mutex);
    g_free(upkeep);
}
