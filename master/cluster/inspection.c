#include "master/cluster/inspection.h"

#include <string.h>

#include "common/slice.h"
#include "master/cluster/health.h"

enum {
    SEAL_WAIT_MS = 30000,
    READ_TRIES = 3
};

static uint32_t failures_of(const struct census *census, const struct chunk *chunk)
{
    const struct trouble *trouble = trouble_find(census, chunk);
    return trouble ? trouble->failures : 0;
}

bool inspection_begin(struct census *census, uint64_t id, struct inspection *inspection)
{
    struct chunk *chunk = chunk_find(census, id);
    if (!chunk || chunk->live == 0)
        return false;
    *inspection = (struct inspection){
        .chunk = id, .began_at = census->now, .failures_before = failures_of(census, chunk)};
    FOR_EACH_COPY (copy, chunk)
        if (copy->state != COPY_ABSENT && !copy->doomed && !copy_has_vanished(census, copy))
            inspection->servers[inspection->server_count++] = copy->server;
    chunk->checking = true;
    chunk->chain_broken = !chunk->sealed;
    chunk_touch(census, chunk);
    return true;
}

void inspection_abandon(struct census *census, const struct inspection *inspection)
{
    struct chunk *chunk = chunk_find(census, inspection->chunk);
    if (chunk) {
        chunk->checking = false;
        chunk_touch(census, chunk);
    }
}

static bool is_unread(const struct copy *copy)
{
    return copy->doubted || copy->state == COPY_UNCONFIRMED;
}

static bool is_waiting(struct census *census, struct inspection *inspection, struct chunk *chunk)
{
    if (!chunk->sealed)
        return census->now - inspection->began_at < SEAL_WAIT_MS;
    bool waiting = false;
    FOR_EACH_COPY (copy, chunk) {
        if (copy_server(census, copy)->state != SERVER_LIVE || copy->doomed)
            continue;
        if (!inspection->reading && copy->state != COPY_ABSENT)
            copy->doubted = true;
        waiting |= copy->busy || is_unread(copy);
    }
    if (!inspection->reading)
        chunk_touch(census, chunk);
    inspection->reading = true;
    return waiting && failures_of(census, chunk) < inspection->failures_before + READ_TRIES;
}

static void add_fault(const struct census *census, const struct chunk *chunk,
                      const struct server *server, const char *kind, struct verdict *verdict)
{
    const struct fault *known = fault_find(census, chunk, server);
    struct fault fault = {.chunk = chunk->id, .server = server->index, .kind = kind};
    if (known && strcmp(known->kind, kind) == 0)
        fault = *known;
    fault.found_at = census->now;
    if (!verdict->faults)
        verdict->faults = g_array_new(false, false, sizeof fault);
    g_array_append_val(verdict->faults, fault);
}

static void judge(const struct census *census, const struct inspection *inspection,
                  struct chunk *chunk, struct verdict *verdict)
{
    struct tally tally = health_tally(census, chunk);
    bool enough = tally.whole >= chunk_wanted_copies(census, chunk);
    verdict->length = chunk->length;
    FOR_EACH_COPY (copy, chunk) {
        const struct server *server = copy_server(census, copy);
        if (copy->doomed || copy->state == COPY_ABSENT || copy_has_vanished(census, copy))
            continue;
        if (server->state != SERVER_LIVE) {
            if (!enough) /* or else it has been replaced */
                add_fault(census, chunk, server, "unread", verdict);
        } else if (copy_is_faulty(copy)) {
            verdict->copies_read++;
            add_fault(census, chunk, server, fault_kind(copy->state), verdict);
        } else if (is_unread(copy)) {
            add_fault(census, chunk, server, "unread", verdict);
        } else {
            verdict->copies_read++;
            verdict->any_whole = !tally.disputed;
        }
    }
    for (size_t i = 0; i < inspection->server_count && !enough; i++) {
        const struct server *server = server_at(census, inspection->servers[i]);
        const struct copy *copy = copy_find(chunk, server);
        if (!copy || copy->state == COPY_ABSENT)
            add_fault(census, chunk, server, "missing", verdict);
    }
    if (tally.disputed)
        verdict->chunk_fault = "different";
    else if (!enough && !verdict->faults)
        verdict->chunk_fault = tally.whole > 0 ? "degraded" : "missing";
}

bool inspection_step(struct census *census, struct inspection *inspection, struct verdict *verdict)
{
    struct chunk *chunk = chunk_find(census, inspection->chunk);
    *verdict = (struct verdict){.chunk = inspection->chunk};
    if (chunk && chunk->live > 0) {
        chunk->checking = true; /* another run may have ended its own inspection */
        if (is_waiting(census, inspection, chunk))
            return false;
        judge(census, inspection, chunk, verdict);
    }
    inspection_abandon(census, inspection);
    return true;
}

bool verdict_is_clean(const struct verdict *verdict)
{
    return !verdict->chunk_fault && !verdict->faults;
}

/* A list that is full may go on past its end. */
static bool fault_covers(const struct fault *fault, uint64_t first, uint64_t last)
{
    if (fault->slices_count == 0)
        return true;
    bool open_ended =
        strcmp(fault->kind, "stale") == 0 || fault->slices_count == DAMAGED_SLICES_MAX;
    for (size_t i = 0; i < fault->slices_count; i++)
        if (fault->slices[i] >= first && fault->slices[i] <= last)
            return true;
    return open_ended && last >= fault->slices[fault->slices_count - 1];
}

static size_t count_covering(const struct verdict *verdict, uint64_t first, uint64_t last)
{
    size_t count = 0;
    for (guint i = 0; i < verdict->faults->len; i++)
        count += fault_covers(&g_array_index(verdict->faults, struct fault, i), first, last);
    return count;
}

static uint64_t last_slice(const struct extent *extent)
{
    return (extent->chunk_offset + extent->length - 1) / SLICE_PAYLOAD;
}

bool verdict_affects(const struct verdict *verdict, const struct extent *extent)
{
    return verdict->chunk_fault ||
           count_covering(verdict, extent->chunk_offset / SLICE_PAYLOAD, last_slice(extent)) > 0;
}

bool verdict_loses(const struct verdict *verdict, const struct extent *extent)
{
    if (verdict->any_whole || verdict->chunk_fault)
        return !verdict->any_whole;
    for (uint64_t slice = extent->chunk_offset / SLICE_PAYLOAD; slice <= last_slice(extent);
         slice++)
        if (count_covering(verdict, slice, slice) == verdict->faults->len)
            return true;
    return false;
}
