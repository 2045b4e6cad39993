#include "fuse/client/core/jobs.h"

#include "common/env/pool.h"
#include "common/env/thread.h"
#include "fuse/client/core/internal.h"

/* A commit, a lock or a reclaim may wait for a recall, an unlock for a commit, and a return for a
 * reclaim. */
static const struct pool_size pool_sizes[JOB_KINDS] = {
    [JOB_UPLOAD] = {.usual = 64}, [JOB_COMMIT] = {32, 1024},   [JOB_FETCH] = {.usual = 8},
    [JOB_LOCK] = {8, 1024},       [JOB_UNLOCK] = {8, 1024},    [JOB_RECLAIM] = {16, 1024},
    [JOB_RETURN] = {16, 1024},    [JOB_CHORE] = {.usual = 16}, [JOB_DISTANT_FETCH] = {.usual = 48},
};

struct task {
    job_function function;
    void *context, *argument;
};

static void work(void *data, void *context)
{
    struct core *core = context;
    struct task *job = data;
    core_lock(core);
    job->function(job->context, core_background(core), job->argument);
    if (--core->threads->jobs.unfinished == 0 && core_is_stopping(core))
        pthread_cond_broadcast(&core->threads->jobs.wake);
    core_leave(core);
    g_free(job);
}

void jobs_run(struct core *core, enum job_kind kind, job_function function, void *context,
              void *argument)
{
    struct task *job = g_new(struct task, 1);
    *job = (struct task){function, context, argument};
    core->threads->jobs.unfinished++;
    pool_push(core->threads->jobs.pools[kind], job);
}

void jobs_tick_at(struct core *core, uint64_t when_ms)
{
    if (when_ms >= core->threads->jobs.due_ms)
        return;
    core->threads->jobs.due_ms = when_ms;
    pthread_cond_broadcast(&core->threads->jobs.wake);
}

static void *keep_time(void *context)
{
    struct core *core = context;
    struct jobs *jobs = &core->threads->jobs;
    core_lock(core);
    while (!core_is_stopping(core)) {
        if (clock_wait_until(&jobs->wake, &core->threads->mutex, jobs->due_ms) ||
            clock_ms() < jobs->due_ms)
            continue;
        jobs->due_ms = UINT64_MAX;
        core->listener.tick(core->listener.context, core_background(core));
    }
    core_leave(core);
    return NULL;
}

void jobs_start(struct core *core)
{
    struct jobs *jobs = &core->threads->jobs;
    for (int kind = 0; kind < JOB_KINDS; kind++)
        jobs->pools[kind] = pool_new(work, core, pool_sizes[kind]);
    jobs->due_ms = clock_ms();
    pthread_cond_init(&jobs->wake, NULL);
    thread_start(&jobs->timer, keep_time, core);
}

void jobs_stop(struct core *core, const struct caller *caller)
{
    struct jobs *jobs = &core->threads->jobs;
    pthread_cond_broadcast(&jobs->wake);
    core_unlock(core, caller);
    pthread_join(jobs->timer, NULL);
    core_lock(core);
    while (jobs->unfinished)
        pthread_cond_wait(&jobs->wake, &core->threads->mutex);
    for (int kind = 0; kind < JOB_KINDS; kind++)
        pool_free(jobs->pools[kind]);
}
