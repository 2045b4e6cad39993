#include "chunkd/jobs/job_pool.h"

#include <string.h>

#include "chunkd/base/machine.h"
#include "chunkd/jobs/compress.h"
#include "chunkd/jobs/disk_mover.h"
#include "chunkd/jobs/encode.h"
#include "chunkd/jobs/origin.h"
#include "chunkd/store/chunk_check.h"
#include "chunkd/store/chunk_fence.h"
#include "common/env/clock.h"

enum lane_name {
    LANE_QUICK,
    LANE_TRANSFER,
    LANE_COMPACT, /* writers may be waiting for it, so it does not queue behind repair */
    LANE_CHECK,
    LANES,
};

enum {
    WORKERS_MAX = 64,
    OUTCOMES_MAX = 8192, /* in one heartbeat */
    /* The longest that hashes yield without having caught up. A copy cannot be repaired or moved
     * before its hash is done. */
    YIELD_MS = 30000,
};

/* Each shunned disk may hold up as many again, so a lane gets that many more. */
static const unsigned LANE_WORKERS[LANES] = {1, 3, 2, 2};

struct task {
    struct job job;
    struct arena arena;
    const struct step *step;
    uint64_t turn;     /* rises with each step that is queued */
    GList quick_link;  /* in the pool's `quick`, if its step is one */
    struct disk *disk; /* that had its chunk when the step was queued, or NULL */
    _Atomic bool stopped;
    bool abandoned; /* no longer in `tasks`; the worker that has it frees it */
    struct job_outcome outcome;
};

/* What a worker knows. */
struct work {
    struct rebuild rebuild;
    struct chunk_store *store;
    struct task *task;
    uint64_t yield_until_ms;
    struct error error;
};

struct step {
    const char *kind;
    enum lane_name lane;
    bool harmless; /* it deletes and cuts nothing */
    int (*run)(struct work *work, const struct job *job);
    const struct step *next;
};

struct worker {
    struct job_pool *pool;
    enum lane_name lane;
    pthread_t thread;
    struct task *task; /* guarded by the pool's lock */
};

struct job_pool {
    struct job_context *server;
    struct pace pace;
    pthread_mutex_t lock; /* guards the rest */
    struct worker workers[WORKERS_MAX];
    int worker_count;
    unsigned hired[LANES], working[LANES];
    unsigned shunned_disks;
    pthread_cond_t wake[LANES];
    GQueue waiting[LANES];
    GQueue finished;
    GHashTable *tasks; /* &job.id -> struct task, until the master has its outcome */
    GQueue quick;      /* the quick steps that wait or run, in turn */
    uint64_t last_turn;
    uint64_t checking_since_ms; /* without a break */
    bool stopping;
};

static int run_seal(struct work *work, const struct job *job)
{
    int code = chunk_store_seal(work->store, job->chunk, job->slices, &work->error);
    return code == -EROFS ? disk_mover_seal(work->store, job->chunk, job->slices,
                                            work->rebuild.caller, &work->error)
                          : code;
}

static int run_delete(struct work *work, const struct job *job)
{
    return chunk_store_delete(work->store, job->chunk, &work->error);
}

static int run_fence(struct work *work, const struct job *job)
{
    struct job_outcome *outcome = &work->task->outcome;
    struct stored_note *note = ARENA_NEW(&work->task->arena, struct stored_note, 1);
    chunk_store_close_to_appends(work->store, job->chunk,
                                 terms_longest_life_ms(work->rebuild.server->terms));
    int code =
        chunk_fence(work->store, job->chunk, job->slices, note, &outcome->slices, &work->error);
    outcome->note = (struct bytes){note->bytes, note->length};
    outcome->noted_end = note->end;
    return code;
}

/* A chunk that was just written is still in the page cache; the scrub reads the disk later. */
static int run_hash(struct work *work, const struct job *job)
{
    struct chunk_check check = {.id = job->chunk, .yield_until_ms = work->yield_until_ms};
    return chunk_check_run(work->store, &check, work->rebuild.caller, &work->error);
}

static int run_verify(struct work *work, const struct job *job)
{
    struct chunk_check check = {
        .id = job->chunk, .from_disk = true, .expected = job->sha256, .slices = job->slices};
    return chunk_check_run(work->store, &check, work->rebuild.caller, &work->error);
}

static int run_copy(struct work *work, const struct job *job)
{
    return rebuild_copy(&work->rebuild, strcmp(job->kind, "copy") == 0, &work->error);
}

static int run_compact(struct work *work, const struct job *job)
{
    return chunk_is_compressed(job->chunk) ? compress_further_copy(&work->rebuild, &work->error)
                                           : rebuild_compact(&work->rebuild, &work->error);
}

static int run_compress(struct work *work, const struct job *job)
{
    (void)job;
    return compress_first_copy(&work->rebuild, &work->error);
}

static int run_encode(struct work *work, const struct job *job)
{
    (void)job;
    return encode_fragment(&work->rebuild, &work->error);
}

static int run_audit(struct work *work, const struct job *job)
{
    (void)job;
    return encode_audit(&work->rebuild, &work->error);
}

static int run_shift(struct work *work, const struct job *job)
{
    if (origin_wait_for_turn(&work->rebuild, (uint64_t)job->slices * DISK_BLOCK))
        return error_set(&work->error, -EINTR, "the job was stopped");
    return disk_mover_shift(work->store, job, work->rebuild.caller, &work->error);
}

static const struct step HASH = {"seal", LANE_CHECK, true, run_hash, NULL};
static const struct step FIRST_STEPS[] = {
    {"seal", LANE_QUICK, false, run_seal, &HASH},
    {"delete", LANE_QUICK, false, run_delete, NULL},
    {"fence", LANE_QUICK, true, run_fence, NULL},
    {"verify", LANE_CHECK, true, run_verify, NULL},
    {"copy", LANE_TRANSFER, false, run_copy, NULL},
    {"replace", LANE_TRANSFER, false, run_copy, NULL},
    {"compact", LANE_COMPACT, false, run_compact, NULL},
    {"compress", LANE_COMPACT, false, run_compress, NULL},
    {"encode", LANE_TRANSFER, false, run_encode, NULL},
    {"audit", LANE_TRANSFER, true, run_audit, NULL},
    {"shift", LANE_TRANSFER, false, run_shift, NULL},
};

static void task_free(struct task *task)
{
    arena_free(&task->arena);
    g_free(task);
}

static bool task_is_stopped(void *task)
{
    return ((struct task *)task)->stopped;
}

static void enqueue(struct job_pool *pool, struct task *task, const struct step *step)
{
    task->step = step;
    task->turn = ++pool->last_turn;
    task->disk = chunk_store_disk_of(pool->server->store, task->job.chunk);
    task->quick_link = (GList){.data = task};
    if (step->lane == LANE_QUICK)
        g_queue_push_tail_link(&pool->quick, &task->quick_link);
    if (step->lane == LANE_CHECK && !pool->waiting[LANE_CHECK].head && !pool->working[LANE_CHECK])
        pool->checking_since_ms = clock_ms();
    g_queue_push_tail(&pool->waiting[step->lane], task);
    pthread_cond_signal(&pool->wake[step->lane]);
}

static void finish(struct job_pool *pool, struct task *task, int code, const char *message)
{
    task->outcome.id = task->job.id;
    task->outcome.error = code;
    if (code)
        task->outcome.message = arena_text(&task->arena, message);
    bool failed = code && code != -ENODATA; /* which is a finding */
    log_write(failed && !task->stopped ? LOG_LEVEL_WARNING : LOG_LEVEL_DEBUG,
              "job \"%s\" for " CHUNK_FORMAT ": %s", task->job.kind, task->job.chunk,
              code ? message : "done");
    if (code == 0 || !task->stopped)
        counter_add(failed ? &pool->server->failed : &pool->server->done, 1);
    g_queue_push_tail(&pool->finished, task);
    wakeup_signal(&pool->server->store->news);
}

static int run_step(struct job_pool *pool, struct task *task, struct work *work)
{
    struct caller caller = {.gone = task_is_stopped, .context = task};
    work->store = pool->server->store;
    work->task = task;
    work->rebuild = (struct rebuild){pool->server, &pool->pace, &task->job, &caller};
    int code =
        task->step->harmless ? 0 : disk_set_remember(&work->store->disks, &caller, &work->error);
    if (code == 0 && task->stopped)
        code = error_set(&work->error, -EINTR, "the job was stopped");
    return code ? code : task->step->run(work, &task->job);
}

static void wake_lanes(struct job_pool *pool)
{
    for (int lane = 0; lane < LANES; lane++)
        if (pool->waiting[lane].length)
            pthread_cond_broadcast(&pool->wake[lane]);
}

static void after_step(struct job_pool *pool, struct task *task, int code, const char *message)
{
    if (task->step->lane == LANE_QUICK) {
        g_queue_unlink(&pool->quick, &task->quick_link);
        wake_lanes(pool);
    }
    if (task->abandoned)
        task_free(task);
    else if (code == 0 && task->step->next)
        enqueue(pool, task, task->step->next);
    else
        finish(pool, task, code, message);
}

static bool is_on_shunned_disk(const struct task *task)
{
    return task->disk && task->disk->shunned;
}

/* A lane works on a shunned disk one task at a time. */
static bool awaits_disk(const struct job_pool *pool, const struct task *task)
{
    for (int i = 0; i < pool->worker_count && is_on_shunned_disk(task); i++) {
        const struct worker *worker = &pool->workers[i];
        if (worker->lane == task->step->lane && worker->task && worker->task->disk == task->disk)
            return true;
    }
    return false;
}

/* Seals and deletes come before all that was ordered after them. Those on a shunned disk hold up
 * only the tasks of their own chunks. Returns the one that this task waits for, or NULL. */
static const struct task *find_forerunner(const struct job_pool *pool, const struct task *task)
{
    for (const GList *link = pool->quick.head; link; link = link->next) {
        const struct task *quick = link->data;
        if (quick->turn >= task->turn)
            break;
        if (!is_on_shunned_disk(quick) || quick->job.chunk == task->job.chunk)
            return quick;
    }
    return NULL;
}

static struct task *take_task(struct job_pool *pool, enum lane_name lane)
{
    if (pool->working[lane] >= LANE_WORKERS[lane] * (1 + pool->shunned_disks))
        return NULL;
    for (GList *link = pool->waiting[lane].head; link; link = link->next) {
        struct task *task = link->data;
        if (awaits_disk(pool, task))
            continue;
        const struct task *forerunner = find_forerunner(pool, task);
        if (!forerunner) {
            g_queue_delete_link(&pool->waiting[lane], link);
            return task;
        }
        if (!is_on_shunned_disk(forerunner))
            break; /* the rest wait for it too */
    }
    return NULL;
}

static void *work_loop(void *context)
{
    struct worker *worker = context;
    struct job_pool *pool = worker->pool;
    if (worker->lane == LANE_CHECK)
        machine_lower_priority();
    pthread_mutex_lock(&pool->lock);
    while (!pool->stopping) {
        struct task *task = worker->task = take_task(pool, worker->lane);
        if (!task) {
            pthread_cond_wait(&pool->wake[worker->lane], &pool->lock);
            continue;
        }
        struct work work = {.yield_until_ms =
                                pool->server->hurried ? 0 : pool->checking_since_ms + YIELD_MS};
        pool->working[worker->lane]++;
        pthread_mutex_unlock(&pool->lock);
        int code = run_step(pool, task, &work);
        pthread_mutex_lock(&pool->lock);
        pool->working[worker->lane]--;
        worker->task = NULL;
        after_step(pool, task, code, work.error.message);
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

static void hire_workers(struct job_pool *pool)
{
    for (enum lane_name lane = 0; lane < LANES; lane++) {
        while (pool->hired[lane] < LANE_WORKERS[lane] * (1 + pool->shunned_disks) &&
               pool->worker_count < WORKERS_MAX) {
            struct worker *worker = &pool->workers[pool->worker_count];
            *worker = (struct worker){.pool = pool, .lane = lane};
            if (pthread_create(&worker->thread, NULL, work_loop, worker) != 0) {
                INVARIANT(pool->shunned_disks > 0); /* the next review tries again */
                return;
            }
            pool->hired[lane]++;
            pool->worker_count++;
        }
    }
}

void job_pool_review(struct job_pool *pool)
{
    const struct disk_set *disks = &pool->server->store->disks;
    unsigned shunned = 0;
    for (size_t i = 0; i < disks->count; i++)
        shunned += disks->disks[i].shunned;
    pthread_mutex_lock(&pool->lock);
    if (shunned > 0 || pool->shunned_disks > 0)
        wake_lanes(pool);
    pool->shunned_disks = shunned;
    hire_workers(pool);
    pthread_mutex_unlock(&pool->lock);
}

struct job_pool *job_pool_new(struct job_context *server)
{
    struct job_pool *pool = g_new0(struct job_pool, 1);
    pool->server = server;
    pool->tasks = g_hash_table_new(g_int64_hash, g_int64_equal);
    pthread_mutex_init(&pool->lock, NULL);
    for (int lane = 0; lane < LANES; lane++)
        pthread_cond_init(&pool->wake[lane], NULL);
    job_pool_review(pool);
    return pool;
}

void job_pool_abandon(struct job_pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    g_hash_table_remove_all(pool->tasks);
    for (GList *link = pool->waiting[LANE_QUICK].head; link; link = link->next)
        g_queue_unlink(&pool->quick, &((struct task *)link->data)->quick_link);
    for (int lane = 0; lane < LANES; lane++)
        g_queue_clear_full(&pool->waiting[lane], (GDestroyNotify)task_free);
    g_queue_clear_full(&pool->finished, (GDestroyNotify)task_free);
    for (int i = 0; i < pool->worker_count; i++)
        if (pool->workers[i].task)
            pool->workers[i].task->stopped = pool->workers[i].task->abandoned = true;
    pthread_mutex_unlock(&pool->lock);
}

void job_pool_free(struct job_pool *pool)
{
    job_pool_abandon(pool);
    pthread_mutex_lock(&pool->lock);
    pool->stopping = true;
    for (int lane = 0; lane < LANES; lane++)
        pthread_cond_broadcast(&pool->wake[lane]);
    pthread_mutex_unlock(&pool->lock);
    for (int i = 0; i < pool->worker_count; i++)
        pthread_join(pool->workers[i].thread, NULL);
    for (int lane = 0; lane < LANES; lane++)
        pthread_cond_destroy(&pool->wake[lane]);
    pthread_mutex_destroy(&pool->lock);
    g_hash_table_destroy(pool->tasks);
    g_free(pool);
}

/* A transfer that came before a delete must not bring the chunk back after it. */
static void stop_transfers_of(struct job_pool *pool, uint64_t chunk)
{
    for (enum lane_name lane = LANE_TRANSFER; lane <= LANE_COMPACT; lane++)
        for (GList *each = pool->waiting[lane].head; each; each = each->next)
            if (((struct task *)each->data)->job.chunk == chunk)
                ((struct task *)each->data)->stopped = true;
    for (struct worker *worker = pool->workers; worker < pool->workers + pool->worker_count;
         worker++)
        if ((worker->lane == LANE_TRANSFER || worker->lane == LANE_COMPACT) && worker->task &&
            worker->task->job.chunk == chunk)
            worker->task->stopped = true;
}

static int check_stripes(const struct job *job, struct error *error)
{
    int code = job->target ? origin_check_stripe(job->target, error) : 0;
    for (size_t i = 0; i < job->stripes_count && code == 0; i++)
        code = origin_check_stripe(&job->stripes[i], error);
    return code;
}

static void start(struct job_pool *pool, struct task *task, const char *refusal)
{
    const struct job *job = &task->job;
    const struct step *step = NULL;
    struct error error;
    for (size_t i = 0; i < G_N_ELEMENTS(FIRST_STEPS); i++)
        if (strcmp(job->kind, FIRST_STEPS[i].kind) == 0)
            step = &FIRST_STEPS[i];
    if (!step) {
        finish(pool, task, -EOPNOTSUPP, "this release does not know that kind of job");
    } else if (job->chunk == 0 || job->slices > CHUNK_SLICES_MAX ||
               (job->sha256.length && job->sha256.length != SHA256_SIZE)) {
        finish(pool, task, -EINVAL, "the job's chunk, slices or sha256 is out of range");
    } else if (check_stripes(job, &error)) {
        finish(pool, task, -EINVAL, error.message);
    } else if (refusal && !step->harmless) {
        finish(pool, task, -EPERM, refusal);
    } else {
        if (!step->harmless)
            chunk_store_close_to_appends(pool->server->store, job->chunk,
                                         terms_longest_life_ms(pool->server->terms));
        if (step->run == run_delete)
            stop_transfers_of(pool, job->chunk);
        enqueue(pool, task, step);
    }
}

void job_pool_submit(struct job_pool *pool, const struct job *job, const char *refusal)
{
    pthread_mutex_lock(&pool->lock);
    if (!g_hash_table_contains(pool->tasks, &job->id)) {
        struct task *task = g_new0(struct task, 1);
        schema_copy(job_schema(), job, &task->arena, &task->job);
        g_hash_table_insert(pool->tasks, &task->job.id, task);
        start(pool, task, refusal);
    }
    pthread_mutex_unlock(&pool->lock);
}

static void add_if_delete(void *pointer, void *chunks)
{
    const struct task *task = pointer;
    if (task && task->step->run == run_delete)
        g_hash_table_add(chunks, g_memdup2(&task->job.chunk, sizeof task->job.chunk));
}

GHashTable *job_pool_list_deletes(struct job_pool *pool)
{
    GHashTable *chunks = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    pthread_mutex_lock(&pool->lock);
    g_queue_foreach(&pool->waiting[LANE_QUICK], add_if_delete, chunks);
    for (int i = 0; i < pool->worker_count; i++)
        add_if_delete(pool->workers[i].task, chunks);
    pthread_mutex_unlock(&pool->lock);
    return chunks;
}

void job_pool_report(struct job_pool *pool, struct arena *arena, struct heartbeat *heartbeat)
{
    pthread_mutex_lock(&pool->lock);
    for (GList *each = pool->finished.head; each && heartbeat->outcomes_count < OUTCOMES_MAX;
         each = each->next)
        *ARENA_PUSH(arena, heartbeat->outcomes) = ((struct task *)each->data)->outcome;
    pthread_mutex_unlock(&pool->lock);
}

void job_pool_reported(struct job_pool *pool, const struct heartbeat *heartbeat)
{
    pthread_mutex_lock(&pool->lock);
    for (size_t i = 0; i < heartbeat->outcomes_count; i++) {
        struct task *task = g_queue_pop_head(&pool->finished);
        g_hash_table_remove(pool->tasks, &task->job.id);
        task_free(task);
    }
    pthread_mutex_unlock(&pool->lock);
}
