#include "fuse/client/state.h"

static const int most_threads[JOB_KINDS] = {
    [JOB_UPLOAD] = 64, [JOB_COMMIT] = 32, [JOB_FETCH] = 8,
    [JOB_LOCK] = 8,    [JOB_UNLOCK] = 8,  [JOB_CHORE] = 16,
};

struct task {
    job_function function;
    void *argument;
};

static void work(void *data, void *context)
{
    struct client *client = context;
    struct task *job = data;
    client_enter(client);
    job->function(client, job->argument);
    if (--client->jobs.unfinished == 0 && atomic_load(&client->stopping))
        pthread_cond_broadcast(&client->jobs.wake);
    pthread_mutex_unlock(&client->mutex);
    g_free(job);
}

void jobs_run(struct client *client, enum job_kind kind, job_function function, void *argument)
{
    struct task *job = g_new(struct task, 1);
    *job = (struct task){function, argument};
    client->jobs.unfinished++;
    g_thread_pool_push(client->jobs.pools[kind], job, NULL);
}

void jobs_tick_at(struct client *client, uint64_t when_ms)
{
    if (when_ms >= client->jobs.due_ms)
        return;
    client->jobs.due_ms = when_ms;
    pthread_cond_broadcast(&client->jobs.wake);
}

static void *keep_time(void *context)
{
    struct client *client = context;
    struct jobs *jobs = &client->jobs;
    client_enter(client);
    while (!atomic_load(&client->stopping)) {
        if (clock_wait_until(&jobs->wake, &client->mutex, jobs->due_ms) ||
            clock_ms() < jobs->due_ms)
            continue;
        jobs->due_ms = UINT64_MAX;
        session_tick(client);
        parcels_tick(client);
        behind_tick(client);
        uploads_tick(client);
        locks_tick(client);
        nodes_trim(client);
        recalls_tick(client);
    }
    pthread_mutex_unlock(&client->mutex);
    return NULL;
}

void jobs_start(struct client *client)
{
    struct jobs *jobs = &client->jobs;
    g_thread_pool_set_max_unused_threads(16);
    for (int kind = 0; kind < JOB_KINDS; kind++)
        jobs->pools[kind] = g_thread_pool_new(work, client, most_threads[kind], FALSE, NULL);
    jobs->due_ms = clock_ms();
    pthread_cond_init(&jobs->wake, NULL);
    INVARIANT(pthread_create(&jobs->timer, NULL, keep_time, client) == 0);
}

void jobs_stop(struct client *client)
{
    struct jobs *jobs = &client->jobs;
    pthread_cond_broadcast(&jobs->wake);
    pthread_mutex_unlock(&client->mutex);
    pthread_join(jobs->timer, NULL);
    client_enter(client);
    while (jobs->unfinished)
        pthread_cond_wait(&jobs->wake, &client->mutex);
    for (int kind = 0; kind < JOB_KINDS; kind++)
        g_thread_pool_free(jobs->pools[kind], FALSE, TRUE);
}
