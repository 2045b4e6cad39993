#include "fuse/client/core/core.h"

#include "fuse/client/core/internal.h"

bool core_is_stopping(const struct core *core)
{
    return atomic_load(&core->threads->stopping);
}

bool core_master_is_distant(const struct core *core)
{
    return http_client_round_trip_us(core->http, master_link_address(core->link)) >= DISTANT_US;
}

static bool is_gone(void *context)
{
    return core_is_stopping(context);
}

struct core *core_new(const struct client_settings *settings, const struct client_hooks *hooks,
                      const struct client_listener *listener)
{
    struct core *core = g_new(struct core, 1);
    *core = (struct core){.settings = *settings,
                          .hooks = *hooks,
                          .listener = *listener,
                          .ledger = ledger_open(hooks->ledger),
                          .http = http_client_new(),
                          .threads = g_new0(struct threads, 1)};
    core->threads->background = (struct caller){.gone = is_gone, .context = core};
    pthread_mutex_init(&core->threads->mutex, NULL);
    return core;
}

void core_free(struct core *core)
{
    if (core->link)
        master_link_free(core->link);
    http_client_free(core->http);
    ledger_close(core->ledger);
    g_free(core->threads);
    g_free(core);
}

const struct caller *core_background(const struct core *core)
{
    return &core->threads->background;
}

void core_begin_stopping(struct core *core)
{
    atomic_store(&core->threads->stopping, true);
}

void core_lock(struct core *core)
{
    pthread_mutex_lock(&core->threads->mutex);
}

void core_leave(struct core *core)
{
    pthread_mutex_unlock(&core->threads->mutex);
}

void core_unlock(struct core *core, const struct caller *caller)
{
    (void)caller;
    core_leave(core);
}

int core_wait(struct core *core, const struct caller *caller, pthread_cond_t *cond,
              uint64_t *checked_ms)
{
    return caller_wait(caller, cond, &core->threads->mutex, checked_ms);
}

int core_pause(struct core *core, const struct caller *caller, struct backoff *backoff,
               uint32_t at_least_ms)
{
    core_unlock(core, caller);
    int code = backoff_wait(backoff, at_least_ms, caller);
    core_lock(core);
    return code;
}
