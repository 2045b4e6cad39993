#include "master/api/cluster/fsck_routes.h"

#include <inttypes.h>

#include "common/env/clock.h"
#include "master/fsck/fsck_run.h"
#include "master/store/inodes.h"

enum {
    RUNS_MAX = 4,
    FINISHED_KEPT_MAX = 16,
    POLL_WAIT_MAX_MS = 10000
};

struct fsck_runs {
    struct cluster *cluster;
    GPtrArray *runs; /* struct fsck_run; guarded by the cluster's lock */
};

static struct fsck_run *find_run(struct fsck_runs *fsck, uint64_t id)
{
    for (guint i = 0; i < fsck->runs->len; i++) {
        struct fsck_run *run = g_ptr_array_index(fsck->runs, i);
        if (run->id == id)
            return run;
    }
    return NULL;
}

/* A run that is done needs the lock no more, so that may be held. */
static void free_run(struct fsck_run *run)
{
    pthread_join(run->thread, NULL);
    arena_free(&run->arena);
    g_free(run);
}

/* Returns how many are still at work. */
static size_t drop_old_runs(struct fsck_runs *fsck)
{
    struct cluster *cluster = fsck->cluster;
    size_t working = 0;
    size_t finished = 0;
    for (guint i = fsck->runs->len; i > 0; i--) {
        const struct fsck_run *run = g_ptr_array_index(fsck->runs, i - 1);
        if (!run->report.done)
            working++;
        else if (++finished > FINISHED_KEPT_MAX ||
                 cluster->census->now - run->polled_at > FSCK_UNPOLLED_MS)
            free_run(g_ptr_array_steal_index(fsck->runs, i - 1));
    }
    return working;
}

static int start_run(struct fsck_runs *fsck, const struct fsck_request *request,
                     struct error *error)
{
    struct cluster *cluster = fsck->cluster;
    if (find_run(fsck, request->run))
        return 0;
    if (cluster->stopping)
        return error_set(error, -E_BUSY, "the master is stopping");
    if (drop_old_runs(fsck) >= RUNS_MAX)
        return error_set(error, -EBUSY, "%d checks are running already", RUNS_MAX);
    struct fsck_run *run = g_new0(struct fsck_run, 1);
    run->cluster = cluster;
    run->id = request->run;
    run->ino = request->ino ? request->ino : ROOT_INO;
    run->polled_at = cluster->census->now;
    if (pthread_create(&run->thread, NULL, fsck_run_work, run) != 0) {
        g_free(run);
        return error_set(error, -E_BUSY, "the master cannot start a thread");
    }
    g_ptr_array_add(fsck->runs, run);
    return 0;
}

static int poll_run(struct fsck_runs *fsck, const struct fsck_request *request, struct arena *arena,
                    struct fsck_report *report, struct error *error)
{
    struct cluster *cluster = fsck->cluster;
    uint64_t until = clock_ms() + MIN(request->wait_ms, POLL_WAIT_MAX_MS);
    do {
        struct fsck_run *run = find_run(fsck, request->run);
        if (!run)
            return error_set(error, -ENOENT,
                             "the master knows no check %016" PRIx64 ": has it restarted?",
                             request->run);
        run->polled_at = cluster->census->now;
        if (run->report.done && run->code)
            return error_set(error, run->code, "%s", run->error.message);
        if (run->report.done) {
            schema_copy(fsck_report_schema(), &run->report, arena, report);
            return 0;
        }
        *report = (struct fsck_report){.chunks = run->report.chunks,
                                       .copies = run->report.copies,
                                       .bytes = run->report.bytes,
                                       .fault_count = run->report.fault_count};
    } while (clock_ms() < until && cluster_await_progress(cluster));
    return 0;
}

static int check_inode(struct http_exchange *exchange, struct store *store, uint64_t ino)
{
    struct txn *txn = NULL;
    struct inode_row row;
    int code = store_begin_read(store, &txn, exchange->error);
    if (code)
        return code;
    bool found = inodes_peek(txn, ino, exchange->arena, &row);
    code = store_end(txn, exchange->error);
    if (code == 0 && !found)
        code = error_set(exchange->error, -ESTALE, "there is no inode %" PRIu64, ino);
    return code;
}

static int handle_start(struct http_exchange *exchange, const void *message, void *reply)
{
    struct fsck_runs *fsck = exchange->context;
    struct cluster *cluster = fsck->cluster;
    const struct fsck_request *request = message;
    if (!request->run)
        return error_set(exchange->error, -EINVAL, "a check needs an id in `run`");
    int code = request->ino ? check_inode(exchange, cluster->store, request->ino) : 0;
    if (code)
        return code;
    cluster_lock(cluster);
    code = start_run(fsck, request, exchange->error);
    if (code == 0)
        code = poll_run(fsck, request, exchange->arena, reply, exchange->error);
    cluster_unlock(cluster);
    return code;
}

static int handle_poll(struct http_exchange *exchange, const void *request, void *reply)
{
    struct fsck_runs *fsck = exchange->context;
    struct cluster *cluster = fsck->cluster;
    cluster_lock(cluster);
    int code = poll_run(fsck, request, exchange->arena, reply, exchange->error);
    cluster_unlock(cluster);
    return code;
}

void fsck_add_routes(struct fsck_runs *fsck, struct http_server *server)
{
    http_server_add(server, route_fsck_start(), handle_start, fsck);
    http_server_add(server, route_fsck_poll(), handle_poll, fsck);
}

void fsck_stop(struct fsck_runs *fsck)
{
    struct cluster *cluster = fsck->cluster;
    cluster_lock(cluster);
    GPtrArray *runs = fsck->runs;
    fsck->runs = g_ptr_array_new();
    cluster_unlock(cluster);
    for (guint i = 0; i < runs->len; i++)
        free_run(g_ptr_array_index(runs, i));
    g_ptr_array_free(runs, true);
}

struct fsck_runs *fsck_new(struct cluster *cluster)
{
    struct fsck_runs *fsck = g_new(struct fsck_runs, 1);
    *fsck = (struct fsck_runs){cluster, g_ptr_array_new()};
    return fsck;
}

void fsck_free(struct fsck_runs *fsck)
{
    if (fsck)
        g_ptr_array_free(fsck->runs, true);
    g_free(fsck);
}
