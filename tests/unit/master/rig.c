#include "tests/unit/master/rig.h"

#include <glib/gstdio.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/commit/committer.h"
#include "master/fsck/check.h"
#include "master/state/apply.h"
#include "master/store/inodes.h"

enum {
    CLUSTER = 77,
    HOUR_MS = 3600 * 1000
};

char *rig_make_folder(void)
{
    char *folder = g_dir_make_tmp("gfsfs-master-XXXXXX", NULL);
    assert_non_null(folder);
    return folder;
}

void rig_remove_folder(char *folder)
{
    g_autoptr(GDir) files = g_dir_open(folder, 0, NULL);
    for (const char *name; (name = g_dir_read_name(files));) {
        g_autofree char *path = g_build_filename(folder, name, NULL);
        assert_int_equal(g_remove(path), 0);
    }
    assert_int_equal(g_remove(folder), 0);
    g_free(folder);
}

static void open_master(struct rig *rig)
{
    static const struct option_spec options[] = {CLUSTER_OPTIONS(struct master_settings)};
    const struct option_table table = {.options = options, .option_count = G_N_ELEMENTS(options)};
    struct master_settings settings = {0};
    options_set_defaults(&table, &rig->arena, &settings);
    settings.session_timeout_ms = HOUR_MS;
    struct error error;
    if (master_open(rig->folder, CLUSTER, &settings, &rig->master, &error) < 0)
        fail_msg("%s", error.message);
}

static void close_master(struct rig *rig)
{
    struct txn *txn;
    struct metadata_report report;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    check_metadata(txn, &rig->arena, &report);
    assert_int_equal(store_end(txn, NULL), 0);
    master_stop(rig->master);
    master_free(rig->master);
    if (report.faults > 0)
        fail_msg("%s", report.problems[0]);
}

int rig_setup(void **state)
{
    log_open("test", LOG_LEVEL_ERROR, LOG_TARGET_STDERR);
    struct rig *rig = g_new0(struct rig, 1);
    rig->folder = rig_make_folder();
    open_master(rig);
    rig_open(rig, 1, false);
    rig_open(rig, 2, false);
    *state = rig;
    return 0;
}

int rig_teardown(void **state)
{
    struct rig *rig = *state;
    close_master(rig);
    rig_remove_folder(rig->folder);
    arena_free(&rig->arena);
    g_free(rig);
    return 0;
}

void rig_restart(struct rig *rig)
{
    close_master(rig);
    open_master(rig);
    for (size_t i = 0; i < G_N_ELEMENTS(rig->received); i++)
        rig->received[i] = 0;
}

struct parking {
    struct waker waker;
    pthread_mutex_t mutex;
    pthread_cond_t cond;
    bool woken;
};

static void wake(struct waker *waker)
{
    struct parking *parking = (struct parking *)waker;
    pthread_mutex_lock(&parking->mutex);
    parking->woken = true;
    pthread_cond_signal(&parking->cond);
    pthread_mutex_unlock(&parking->mutex);
}

static void park(struct parking *parking, uint64_t until_ms)
{
    pthread_mutex_lock(&parking->mutex);
    while (!parking->woken && clock_wait_until(&parking->cond, &parking->mutex, until_ms))
        continue;
    parking->woken = false;
    pthread_mutex_unlock(&parking->mutex);
}

int rig_serve(api_handler *handler, struct http_exchange exchange, const void *request, void *reply)
{
    struct parking parking = {{wake}, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, false};
    exchange.waker = &parking.waker;
    int code;
    while ((code = handler(&exchange, request, reply)) == -EINPROGRESS)
        park(&parking, exchange.parked_until_ms);
    if (exchange.release)
        exchange.release(&exchange);
    return code;
}

int rig_call(struct rig *rig, api_handler *handler, const void *request, struct arena *arena,
             void *reply)
{
    struct error error;
    const struct principal admin = {.role = ROLE_ADMIN, .subtree = ROOT_INO};
    const struct http_exchange exchange = {
        .context = &rig->master->api, .arena = arena, .error = &error, .principal = &admin};
    return rig_serve(handler, exchange, request, reply);
}

void rig_open(struct rig *rig, uint64_t session, bool writebehind)
{
    const struct session_request request = {session, PROTOCOL_VERSION, "host",
                                            arena_printf(&rig->arena, "/mnt/%d", (int)session),
                                            writebehind};
    struct session_reply reply = {0};
    assert_int_equal(rig_call(rig, api_session_open, &request, &rig->arena, &reply), 0);
}

void rig_close(struct rig *rig, uint64_t session)
{
    const struct session_request request = {.session = session};
    assert_int_equal(rig_call(rig, api_session_close, &request, &rig->arena, NULL), 0);
}

static struct result change(struct rig *rig, uint64_t session, struct op op, bool behind)
{
    op.seq = ++rig->seq;
    const struct change_request request = {session, .quiet = true, .behind = behind, .ops = &op,
                                           .ops_count = 1};
    struct change_reply reply = {0};
    int code = -E_BUSY; /* as when another thread's commit is slow */
    for (int tries = 0; code == -E_BUSY && tries < 10; tries++)
        code = rig_call(rig, api_change, &request, &rig->arena, &reply);
    assert_int_equal(code, 0);
    return reply.results[0];
}

struct result rig_do(struct rig *rig, uint64_t session, struct op op)
{
    return change(rig, session, op, false);
}

struct result rig_do_behind(struct rig *rig, uint64_t session, struct op op)
{
    return change(rig, session, op, true);
}

uint64_t rig_create(struct rig *rig, uint64_t parent, const char *name, uint32_t mode)
{
    struct result result = rig_do(rig, 1, OP(create, parent, name, .mode = mode, .target = ""));
    assert_int_equal(result.error, 0);
    return result.number;
}

/* Past the handler, which would look for chunkservers. */
uint64_t rig_allocate(struct rig *rig, uint64_t session)
{
    struct op op = OP(allocate, .capacity = RIG_CAPACITY);
    op.seq = ++rig->seq;
    struct result result = {0};
    const struct batch batch = {&(struct change_request){session, .ops = &op, .ops_count = 1},
                                &rig->arena, .results = &result};
    assert_int_equal(committer_submit(rig->master->api.committer, &batch, UINT64_MAX, NULL), 0);
    assert_int_equal(result.error, 0);
    return result.chunk->chunk;
}

struct view rig_view(struct rig *rig, api_handler *handler, struct view_request request)
{
    struct view view = {0};
    assert_int_equal(rig_call(rig, handler, &request, &rig->arena, &view), 0);
    return view;
}

struct attr rig_attr(struct rig *rig, uint64_t ino)
{
    struct txn *txn;
    struct inode_row row;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    inodes_peek(txn, ino, &rig->arena, &row);
    assert_int_equal(store_end(txn, NULL), 0);
    return row.attr;
}

struct poll_reply rig_poll(struct rig *rig, uint64_t session, bool wait)
{
    const struct poll_request request = {session, rig->master->api.term, .events = true,
                                         .wait_ms = wait ? 60000 : 0,
                                         .received = rig->received[session]};
    struct poll_reply reply = {0};
    assert_int_equal(rig_call(rig, api_session_poll, &request, &rig->arena, &reply), 0);
    assert_true(!wait || reply.events_count > 0);
    if (reply.events_count > 0)
        rig->received[session] = reply.events[reply.events_count - 1].stamp;
    return reply;
}

struct event rig_event(struct rig *rig, uint64_t session)
{
    struct poll_reply reply = rig_poll(rig, session, true);
    assert_int_equal(reply.events_count, 1);
    return reply.events[0];
}

void rig_release(struct rig *rig, uint64_t session, struct event recall)
{
    const struct poll_request request = {
        session, rig->master->api.term, .releases_count = 1,
        .releases = &(struct release){recall.ino, recall.recall, recall.stamp}};
    struct poll_reply reply = {0};
    assert_int_equal(rig_call(rig, api_session_poll, &request, &rig->arena, &reply), 0);
}

static void *run_pending(void *context)
{
    struct pending *pending = context;
    do
        pending->code = rig_call(pending->rig, pending->handler, pending->request, &pending->arena,
                                 &pending->reply);
    while (pending->code == -E_BUSY);
    pending->done = true;
    return NULL;
}

static struct pending *start(struct pending *pending, struct rig *rig, api_handler *handler,
                             const void *request)
{
    pending->rig = rig;
    pending->handler = handler;
    pending->request = request;
    assert_int_equal(pthread_create(&pending->thread, NULL, run_pending, pending), 0);
    return pending;
}

struct pending *pending_view(struct rig *rig, api_handler *handler, struct view_request request)
{
    return start(ARENA_NEW(&rig->arena, struct pending, 1), rig, handler,
                 arena_copy(&rig->arena, &request, sizeof request));
}

struct pending *pending_op(struct rig *rig, uint64_t session, struct op op)
{
    struct pending *pending = ARENA_NEW(&rig->arena, struct pending, 1);
    op.seq = ++rig->seq;
    schema_copy(op_schema(), &op, &rig->arena, &pending->op);
    pending->change = (struct change_request){session, .ops = &pending->op, .ops_count = 1};
    return start(pending, rig, api_change, &pending->change);
}

static void end(struct pending *pending, const struct schema *schema, void *reply)
{
    pthread_join(pending->thread, NULL);
    assert_int_equal(pending->code, 0);
    schema_copy(schema, &pending->reply, &pending->rig->arena, reply);
    arena_free(&pending->arena);
}

struct view pending_view_end(struct pending *pending)
{
    struct view view;
    end(pending, view_schema(), &view);
    return view;
}

struct result pending_op_end(struct pending *pending)
{
    struct change_reply reply;
    end(pending, change_reply_schema(), &reply);
    return reply.results[0];
}

void rig_replay(struct txn *source, struct store *copy)
{
    struct txn *txn;
    assert_int_equal(store_begin_write(copy, &txn, NULL), 0);
    struct scan scan;
    scan_start(&scan, source, TABLE_LOG, KEY(store_header(txn)->position + 1), 0);
    while (scan_next(&scan)) {
        SCOPED_ARENA(arena);
        struct log_record record;
        struct result result;
        scan_row(&scan, &arena, &record);
        assert_true(apply_record(txn, &record, &arena, &result));
    }
    assert_int_equal(store_commit(txn, NULL), 0);

    uint8_t digests[2][32];
    assert_int_equal(store_begin_read(copy, &txn, NULL), 0);
    store_digest(source, digests[0]);
    store_digest(txn, digests[1]);
    assert_int_equal(store_end(txn, NULL), 0);
    assert_memory_equal(digests[0], digests[1], sizeof digests[0]);
}

void rig_assert_replays(struct rig *rig)
{
    char *folder = rig_make_folder();
    struct store *copy;
    struct txn *txn;
    assert_int_equal(store_open(folder, CLUSTER, &copy, NULL), 0);
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    rig_replay(txn, copy);
    assert_int_equal(store_end(txn, NULL), 0);
    store_close(copy);
    rig_remove_folder(folder);
}
