#include "master/fsck/inspection.h"

#include <string.h>

#include "master/chunks/census/stripe_health.h"

enum {
    SEAL_WAIT_MS = 30000,
    READ_TRIES = 3
};

struct stripe_inspection {
    struct verdict verdict; /* so far */
    uint32_t pending;       /* the parts that are not over */
    struct inspection parts[];
};

static uint32_t failures_of(const struct census *census, const struct chunk *chunk)
{
    const struct trouble *trouble = trouble_find(census, chunk);
    return trouble ? trouble->failures : 0;
}

static void begin_copies(struct census *census, struct chunk *chunk, struct inspection *inspection)
{
    *inspection = (struct inspection){
        .chunk = chunk->id, .began_at = census->now, .failures_before = failures_of(census, chunk)};
    FOR_EACH_COPY (copy, chunk)
        if (copy->state != COPY_ABSENT && !copy->deleting && !copy_has_vanished(census, copy))
            inspection->servers[inspection->server_count++] = copy->server;
    chunk->repair.checking = true;
    chunk->repair.chain_broken = !chunk->sealed;
    chunk_touch(census, chunk);
}

bool inspection_begin(struct census *census, uint64_t id, struct inspection *inspection)
{
    struct chunk *chunk = chunk_find(census, id);
    if (!chunk || chunk->live == 0 || chunk->erasure.is_fragment)
        return false;
    begin_copies(census, chunk, inspection);
    const struct stripe *stripe = stripe_find(census, chunk);
    if (!stripe)
        return true;
    struct stripe_inspection *all = g_malloc(sizeof *all + stripe->count * sizeof *all->parts);
    all->verdict = (struct verdict){
        .chunk = id, .length = stripe->fragments[0]->length, .shape = stripe_shape_of(stripe)};
    all->pending = (1U << stripe->count) - 1;
    for (unsigned i = 0; i < stripe->count; i++)
        begin_copies(census, stripe->fragments[i], &all->parts[i]);
    inspection->stripe = all;
    return true;
}

static void release(struct census *census, uint64_t id)
{
    struct chunk *chunk = chunk_find(census, id);
    if (chunk) {
        chunk->repair.checking = false;
        chunk_touch(census, chunk);
    }
}

void inspection_abandon(struct census *census, const struct inspection *inspection)
{
    struct stripe_inspection *all = inspection->stripe;
    release(census, inspection->chunk);
    if (!all)
        return;
    for (uint32_t left = all->pending; left; left &= left - 1)
        release(census, all->parts[__builtin_ctz(left)].chunk);
    if (all->verdict.faults)
        g_array_unref(all->verdict.faults);
    g_free(all);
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
        if (copy_server(census, copy)->state != SERVER_LIVE || copy->deleting)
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
    const struct fault *known = server ? fault_find(census, chunk, server) : NULL;
    struct fault fault = fault_of(census, chunk, server ? server->index : SERVERS_MAX, kind);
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
        if (copy->deleting || copy->state == COPY_ABSENT || copy_has_vanished(census, copy))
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

static bool step_copies(struct census *census, struct inspection *inspection,
                        struct verdict *verdict)
{
    struct chunk *chunk = chunk_find(census, inspection->chunk);
    *verdict = (struct verdict){.chunk = inspection->chunk};
    if (chunk && chunk->live > 0) {
        /* Two runs can inspect one chunk: both set the flag, and the first to end clears it. So
         * each step sets it again. */
        chunk->repair.checking = true;
        if (is_waiting(census, inspection, chunk))
            return false;
        judge(census, inspection, chunk, verdict);
    }
    release(census, inspection->chunk);
    return true;
}

static void step_fragment(struct census *census, struct stripe_inspection *all, unsigned index)
{
    struct verdict part;
    if (!step_copies(census, &all->parts[index], &part))
        return;
    all->pending &= ~(1U << index);
    all->verdict.copies_read += part.copies_read;
    if (part.chunk_fault)
        add_fault(census, chunk_find(census, part.chunk), NULL, part.chunk_fault, &part);
    if (!part.faults)
        return;
    all->verdict.hurt |= part.any_whole ? 0 : 1U << index;
    if (all->verdict.faults) {
        g_array_append_vals(all->verdict.faults, part.faults->data, part.faults->len);
        g_array_unref(part.faults);
    } else {
        all->verdict.faults = part.faults;
    }
}

bool inspection_step(struct census *census, struct inspection *inspection, struct verdict *verdict)
{
    struct stripe_inspection *all = inspection->stripe;
    if (!all)
        return step_copies(census, inspection, verdict);
    struct chunk *chunk = chunk_find(census, inspection->chunk);
    const struct stripe *stripe = chunk && chunk->live > 0 ? stripe_find(census, chunk) : NULL;
    *verdict = (struct verdict){.chunk = inspection->chunk};
    if (stripe) {
        chunk->repair.checking = true;
        for (uint32_t left = all->pending; left; left &= left - 1)
            step_fragment(census, all, (unsigned)__builtin_ctz(left));
        if (all->pending)
            return false;
        *verdict = all->verdict;
        all->verdict.faults = NULL;
        verdict->any_whole = health_tally(census, chunk).whole > 0;
        if (!verdict->faults && stripe_tally(census, stripe).health == HEALTH_DEGRADED)
            verdict->chunk_fault = "degraded"; /* two fragments share a host */
    }
    inspection_abandon(census, inspection);
    return true;
}
