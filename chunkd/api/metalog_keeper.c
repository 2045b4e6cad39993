#include "chunkd/api/metalog_keeper.h"

#include "chunkd/store/metalog_files.h"
#include "common/base/address.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    RETRY_MS = 250,
    POLL_WAIT_MS = 4000,
    OFFER_STALL_MS = 8000,
    RELOAD_MS = 3000,
    IDLE_MS = 60000,
    SCRUB_MS_LEAST = 1000,
    SCRUB_MS_MAX = 24 * 3600 * 1000,
};

/* What the latest heartbeat has brought. */
struct orders {
    uint64_t term; /* 0 if no master has answered it */
    bool hold, drop;
    bool unanswered;
};

struct metalog_keeper {
    struct chunkd *chunkd;
    struct master_link *link;
    struct wakeup wakeup;
    pthread_t thread;

    pthread_mutex_t mutex; /* guards the next two */
    struct orders orders;
    struct metalog_point kept;

    /* The thread's: */
    struct http_client *plain; /* has no token, and speaks no TLS */
    struct metalog_files files;
    struct metalog_poll trouble; /* with the last frame, until the master has heard of it */
    struct error cause;
    uint64_t polled_term;
    uint64_t load_ms;     /* when the files are to be read again; UINT64_MAX if they are sound */
    uint64_t scrubbed_ms; /* when that was last done to the end */
};

/* Also shows the heartbeats where the file ends now. */
static struct orders exchange(struct metalog_keeper *keeper)
{
    pthread_mutex_lock(&keeper->mutex);
    struct orders orders = keeper->orders;
    keeper->kept = keeper->files.kept.at.end;
    pthread_mutex_unlock(&keeper->mutex);
    return orders;
}

/* A master that has lost its power leaves a poll hanging, long after it has come back. */
static bool is_poll_in_vain(void *context)
{
    struct metalog_keeper *keeper = context;
    const struct disk *disk = keeper->files.kept.disk;
    return keeper->wakeup.stopped || exchange(keeper).term != keeper->polled_term ||
           (disk && disk->state == DISK_REMOVED);
}

static int poll_master(struct metalog_keeper *keeper)
{
    SCOPED_ARENA(arena);
    struct metalog_files *files = &keeper->files;
    struct metalog_poll poll = keeper->trouble;
    poll.server = files->disks->server;
    poll.kept = files->kept.at.end;
    poll.draft = files->draft.at.end;
    struct metalog_order order;
    const struct master_call call = {route_metalog_poll(), &poll, &order, &arena, POLL_WAIT_MS};
    const struct caller caller = {.gone = is_poll_in_vain, .context = keeper};
    int code = master_link_try(keeper->link, &call, &caller, &(struct error){0});
    if (code != 0)
        return code;
    keeper->trouble = (struct metalog_poll){0};
    if (!order.drafting)
        metalog_files_drop_draft(files);
    bool with_draft = order.frame && !metalog_files_continues(files, order.frame);
    if (order.frame && metalog_files_add(files, order.frame, &keeper->cause) < 0)
        keeper->trouble =
            (struct metalog_poll){.trouble = keeper->cause.message, .with_draft = with_draft};
    pthread_mutex_lock(&keeper->mutex);
    keeper->orders.hold = keeper->orders.hold && !order.dismissed;
    pthread_mutex_unlock(&keeper->mutex);
    return 0;
}

/* A master without its store has no certificate. What it gets is sealed, so anybody may have it. */
static int send_offer(struct metalog_keeper *keeper, const char *master, struct http_client **http,
                      const struct metalog_offer *offer, struct metalog_wish *wish)
{
    SCOPED_ARENA(arena);
    const struct http_peer peer = {master, OFFER_STALL_MS};
    const struct caller caller = wakeup_caller(&keeper->wakeup);
    for (;; *http = keeper->plain) {
        int code = http_client_call(*http, &peer, route_metalog_offer(), offer, &arena, wish,
                                    &caller, &(struct error){0});
        if ((code != -E_TLS && code != -E_BAD_TOKEN) || *http == keeper->plain)
            return code;
    }
}

static void offer_to(struct metalog_keeper *keeper, const char *master)
{
    struct metalog_files *files = &keeper->files;
    struct metalog_wish wish = {0};
    struct http_client *http = keeper->chunkd->http;
    do {
        SCOPED_ARENA(arena);
        struct metalog_offer offer = {files->disks->cluster, files->disks->server,
                                      files->disks->position, files->disks->secured,
                                      .kept = files->kept.at.end};
        int code = wish.wanted ? metalog_files_read(files, wish.from, &arena, &offer) : 0;
        if (code < 0 && code != -ENODATA)
            keeper->load_ms = 0;
        if (code < 0 || send_offer(keeper, master, &http, &offer, &wish) != 0)
            break;
    } while (wish.wanted);
}

/* One that cannot be read just now must not pass for none. */
static void offer_to_all(struct metalog_keeper *keeper)
{
    g_auto(GStrv) masters = NULL;
    if (keeper->files.disks->cluster == 0 ||
        (keeper->load_ms != UINT64_MAX && !keeper->files.kept.disk))
        return;
    address_parse_list(keeper->chunkd->settings->master, DEFAULT_MASTER_PORT, &masters, NULL);
    for (char **master = masters; master && *master; master++)
        offer_to(keeper, *master);
}

static void load(struct metalog_keeper *keeper)
{
    struct error error;
    bool again = keeper->load_ms != 0 && keeper->load_ms != UINT64_MAX;
    int code = metalog_files_load(&keeper->files, &error);
    if (code < 0 && !again)
        log_warning("%s", error.message);
    keeper->load_ms = code < 0 && !keeper->files.kept.disk ? clock_ms() + RELOAD_MS : UINT64_MAX;
    keeper->scrubbed_ms = clock_ms();
}

static void tend_files(struct metalog_keeper *keeper)
{
    struct metalog_files *files = &keeper->files;
    uint64_t interval_ms = keeper->chunkd->monitor.orders.scrub_interval_ms;
    interval_ms = interval_ms ? CLAMP(interval_ms, SCRUB_MS_LEAST, SCRUB_MS_MAX) : SCRUB_MS_MAX;
    int code = 1;
    if (clock_ms() - keeper->scrubbed_ms >= interval_ms)
        code = metalog_files_scrub(files);
    if (code == 0)
        keeper->scrubbed_ms = clock_ms();
    if (code < 0 || !metalog_files_are_in_place(files) ||
        (clock_ms() >= keeper->load_ms && !files->draft.disk))
        load(keeper);
}

static void *run(void *context)
{
    struct metalog_keeper *keeper = context;
    while (!keeper->wakeup.stopped) {
        tend_files(keeper);
        const struct orders orders = exchange(keeper);
        keeper->polled_term = orders.term;
        int code = orders.hold ? poll_master(keeper) : 0;
        if (orders.drop)
            metalog_files_drop(&keeper->files);
        else if (!orders.hold)
            metalog_files_drop_draft(&keeper->files);
        exchange(keeper);
        if (orders.unanswered || (code != 0 && code != -EINTR)) {
            offer_to_all(keeper);
            wakeup_wait(&keeper->wakeup, clock_ms() + RETRY_MS);
        } else if (!orders.hold) {
            wakeup_wait(&keeper->wakeup, clock_ms() + IDLE_MS);
        }
    }
    return NULL;
}

void metalog_keeper_report(struct metalog_keeper *keeper, struct arena *arena,
                           struct heartbeat *beat)
{
    pthread_mutex_lock(&keeper->mutex);
    beat->metalog = arena_copy(arena, &keeper->kept, sizeof keeper->kept);
    pthread_mutex_unlock(&keeper->mutex);
}

/* A removed disk is not closed before the files on it are. */
static bool is_awaited(const struct metalog_keeper *keeper)
{
    const struct disk_set *set = &keeper->chunkd->store->disks;
    for (size_t i = 0; i < set->count; i++)
        if (set->disks[i].state == DISK_REMOVED && !set->disks[i].closed)
            return true;
    return false;
}

void metalog_keeper_obey(struct metalog_keeper *keeper, const struct heartbeat_reply *reply)
{
    pthread_mutex_lock(&keeper->mutex);
    const struct orders old = keeper->orders;
    struct orders new = {.unanswered = true};
    if (reply)
        new = (struct orders){reply->term, reply->hold_metalog, reply->drop_metalog, false};
    keeper->orders = new;
    pthread_mutex_unlock(&keeper->mutex);
    if (new.term != old.term || new.hold != old.hold || new.drop || is_awaited(keeper) ||
        new.unanswered != old.unanswered)
        wakeup_signal(&keeper->wakeup);
}

struct metalog_keeper *metalog_keeper_start(struct chunkd *chunkd, struct master_link *link)
{
    struct metalog_keeper *keeper = g_new0(struct metalog_keeper, 1);
    keeper->chunkd = chunkd;
    keeper->link = link;
    keeper->files.disks = &chunkd->store->disks;
    keeper->plain = http_client_new();
    http_client_set_credentials(keeper->plain, &(struct credentials){.tls_off = true});
    wakeup_init(&keeper->wakeup);
    pthread_mutex_init(&keeper->mutex, NULL);
    load(keeper);
    exchange(keeper);
    thread_start(&keeper->thread, run, keeper);
    return keeper;
}

void metalog_keeper_stop(struct metalog_keeper *keeper)
{
    wakeup_stop(&keeper->wakeup);
    pthread_join(keeper->thread, NULL);
    metalog_files_close(&keeper->files);
    http_client_free(keeper->plain);
    pthread_mutex_destroy(&keeper->mutex);
    wakeup_destroy(&keeper->wakeup);
    g_free(keeper);
}
