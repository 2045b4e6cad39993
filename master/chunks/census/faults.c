#include "master/chunks/census/faults.h"

#include <string.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/wire/fault_text.h"
#include "master/chunks/census/stripes.h"

enum {
    LOG_LINES_A_SECOND = 50,
    BACKOFF_DOUBLINGS = 8,
    LASTING_FAILURES = 2
};

struct trouble *trouble_find(const struct census *census, const struct chunk *chunk)
{
    return chunk->repair.troubled ? g_hash_table_lookup(census->troubles, &chunk->id) : NULL;
}

static struct trouble *trouble_get(struct census *census, struct chunk *chunk)
{
    struct trouble *trouble = trouble_find(census, chunk);
    if (trouble)
        return trouble;
    trouble = g_new0(struct trouble, 1);
    trouble->chunk = chunk->id;
    trouble->faults = g_array_new(false, false, sizeof(struct fault));
    g_hash_table_add(census->troubles, trouble);
    chunk->repair.troubled = true;
    return trouble;
}

void trouble_clear(struct census *census, struct chunk *chunk)
{
    if (chunk->repair.troubled)
        g_hash_table_remove(census->troubles, &chunk->id);
    chunk->repair.troubled = false;
}

void trouble_free(void *pointer)
{
    struct trouble *trouble = pointer;
    g_array_free(trouble->faults, true);
    g_free(trouble);
}

void trouble_count_failure(struct census *census, struct chunk *chunk)
{
    struct trouble *trouble = trouble_get(census, chunk);
    trouble->failures++;
    trouble->failed_at = census->now;
    trouble->futile = false;
    struct chunk *whole = stripe_around(chunk) ? stripe_around(chunk)->whole : chunk;
    if (trouble->failures == LASTING_FAILURES)
        whole->compaction.examined = false; /* compaction may be able to save what is live */
}

bool trouble_is_lasting(const struct census *census, const struct chunk *chunk)
{
    const struct trouble *trouble = trouble_find(census, chunk);
    return trouble && trouble->failures >= LASTING_FAILURES;
}

bool trouble_holds_back(const struct census *census, const struct chunk *chunk)
{
    const struct trouble *trouble = trouble_find(census, chunk);
    if (!trouble || trouble->failures == 0 || census->joined_at > trouble->failed_at)
        return false;
    uint32_t doublings = MIN(trouble->failures - 1, BACKOFF_DOUBLINGS);
    return census->now < trouble->failed_at + (census->settings.heartbeat_interval_ms << doublings);
}

bool faults_may_log(struct census *census)
{
    if (census->log_second != census->now / 1000) {
        census->log_second = census->now / 1000;
        census->log_lines = 0;
    }
    if (++census->log_lines == LOG_LINES_A_SECOND)
        log_warning("more chunks are affected than the log lists: see gfsfs status");
    return census->log_lines < LOG_LINES_A_SECOND;
}

const char *fault_kind(enum copy_state state)
{
    static const char *const kinds[] = {[COPY_DAMAGED] = "damaged",
                                        [COPY_STALE] = "stale",
                                        [COPY_DIFFERENT] = "different",
                                        [COPY_ABSENT] = "missing"};
    INVARIANT(kinds[state]);
    return kinds[state];
}

struct copy_fault fault_describe(const struct census *census, const struct fault *fault,
                                 struct arena *arena)
{
    struct copy_fault described = {
        .chunk = fault->chunk,
        .server = fault->server == SERVERS_MAX
                      ? ""
                      : arena_text(arena, server_at(census, fault->server)->info.address),
        .whole = fault->whole,
        .fragment = fault->fragment,
        .kind = fault->kind,
        .slices = arena_copy(arena, fault->slices, sizeof fault->slices),
        .slices_count = fault->slices_count,
        .time = clock_wall(),
    };
    described.time.tv_sec -= (time_t)((census->now - fault->found_at) / 1000);
    return described;
}

static struct fault *find_on_server(const struct trouble *trouble, unsigned server)
{
    for (guint i = 0; trouble && i < trouble->faults->len; i++)
        if (g_array_index(trouble->faults, struct fault, i).server == server)
            return &g_array_index(trouble->faults, struct fault, i);
    return NULL;
}

const struct fault *fault_find(const struct census *census, const struct chunk *chunk,
                               const struct server *server)
{
    return find_on_server(trouble_find(census, chunk), server->index);
}

struct fault fault_of(const struct census *census, const struct chunk *chunk, uint16_t server,
                      const char *kind)
{
    struct fault fault = {
        .chunk = chunk->id, .server = server, .kind = kind, .found_at = census->now};
    if (stripe_around(chunk)) {
        fault.whole = stripe_around(chunk)->id;
        fault.fragment = (uint16_t)((const struct fragment *)chunk)->index;
    }
    return fault;
}

void fault_note(struct census *census, struct chunk *chunk, const struct copy *copy,
                const uint64_t *slices, size_t slices_count)
{
    if ((copy->state == COPY_ABSENT && copy->condemned) ||
        (copy->state == COPY_STALE && chunk->ragged))
        return;
    struct fault fault = fault_of(census, chunk, copy->server, fault_kind(copy->state));
    fault.slices_count = MIN(slices_count, DAMAGED_SLICES_MAX);
    if (slices_count > 0)
        memcpy(fault.slices, slices, fault.slices_count * sizeof *slices);

    /* A missing copy needs no details, and a lost disk brings very many. */
    if (copy->state != COPY_ABSENT) {
        struct trouble *trouble = trouble_get(census, chunk);
        struct fault *known = find_on_server(trouble, copy->server);
        if (known && known->kind == fault.kind && known->slices_count == fault.slices_count &&
            memcmp(known->slices, fault.slices, sizeof fault.slices) == 0)
            return;
        if (known)
            *known = fault;
        else
            g_array_append_val(trouble->faults, fault);
    }
    census->work.faults_found++;
    g_queue_push_tail(&census->faults, g_memdup2(&fault, sizeof fault));
    if (census->faults.length > CENSUS_FAULTS)
        g_free(g_queue_pop_head(&census->faults));
    if (faults_may_log(census)) {
        SCOPED_ARENA(arena);
        struct copy_fault described = fault_describe(census, &fault, &arena);
        log_warning("%s", fault_text(&described, &arena));
    }
}
