#include "master/term.h"

#include "common/env/thread.h"
#include "master/api/cluster/stranded.h"
#include "master/log/etcd/trimmer.h"
#include "master/store/health.h"

struct term *term_new(const struct peers *peers)
{
    struct term *term = g_atomic_rc_box_new0(struct term);
    term->peers = *peers;
    return term;
}

static void *trim(void *context)
{
    struct term *term = context;
    trimmer_run(&term->peers, term->replication);
    return NULL;
}

static void *watch(void *context)
{
    const struct term *term = context;
    stranded_watch(term->callers, &term->master->api);
    return NULL;
}

int term_open(struct term *term, struct store *store, const struct master_settings *settings,
              const struct replication_settings *replication, struct error *error)
{
    int code =
        master_open_term(store, term->peers.cluster, settings, &term->peers, &term->master, error);
    if (code < 0)
        return code;
    term->routes = http_server_new();
    master_add_routes(term->master, term->routes);
    master_start(term->master);
    term->replication = replication;
    thread_start(&term->trimmer, trim, term);
    thread_start(&term->watcher, watch, term);
    return 0;
}

/* A master that has stepped down could take its own store for another history:
 *   1. A request appends its batch to the shared log.
 *   2. The term ends, and this master notes its store's position, to catch up as a standby.
 *   3. The request commits to the store, which so moves under the standby.
 * The request holds the store's write lock from 1 to 3, so the end of the term waits for that. */
static void await_last_commit(struct store *store)
{
    struct txn *txn;
    if (store_begin_write(store, &txn, NULL) == 0)
        store_end(txn, NULL);
}

void term_close(struct term *term)
{
    leadership_resign(term->peers.leadership);
    if (!term->master)
        return;
    master_stop(term->master);
    pthread_join(term->trimmer, NULL);
    pthread_join(term->watcher, NULL);
    await_last_commit(term->master->api.store);
}

void term_leave_if_damaged(struct term *term)
{
    SCOPED_ARENA(arena);
    struct master_list list;
    struct master_status heir;
    bool damaged = health_check_intact(term->master->api.store, NULL) < 0;
    bool relieved = damaged && peers_survey(&term->peers, &arena, &list, &(struct error){0}) == 0 &&
                    peers_choose_successor(&list, &heir, NULL) == 0;
    term->stranded = damaged && !relieved;
    if (relieved)
        leadership_end(
            term->peers.leadership,
            arena_printf(&arena, "its store is damaged, so it hands over to %s", heir.address),
            heir.address);
}

int term_check_store(struct term *term, struct error *error)
{
    bool damaged = health_check_intact(term->master->api.store, term->stranded ? NULL : error) < 0;
    return damaged && !term->stranded ? -E_BUSY : 0;
}

struct term *term_hold(struct term *term)
{
    return g_atomic_rc_box_acquire(term);
}

static void clear(void *box)
{
    struct term *term = box;
    http_server_free(term->routes);
    if (term->master)
        master_free(term->master);
    leadership_free(term->peers.leadership);
}

void term_release(void *term)
{
    g_atomic_rc_box_release_full(term, clear);
}
