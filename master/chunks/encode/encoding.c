#include "master/chunks/encode/encoding.h"

#include "common/base/log.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/encode/compression.h"
#include "master/chunks/repair/repair.h"
#include "master/chunks/repair/stripe_repair.h"

enum {
    QUEUED_MAX = 16384,
    DRAFTS_MAX = 64,
    SMALL_PART = 8, /* of a full chunk */
    PAUSE_DOUBLINGS = 8,
    LONG_PAUSE_MS = 5000,
};

bool encoding_awaits_compaction(const struct census *census, const struct chunk *chunk)
{
    return policy_is_coded(chunk->policy) && !chunk->erasure.striped && !chunk->erasure.has_draft &&
           census->settings.compaction &&
           (chunk_plain_live(chunk) < census_chunk_capacity(census) / SMALL_PART ||
            chunk->live < chunk->length / 2);
}

uint64_t encoding_delay_ms(const struct census *census)
{
    return pressure_is_on(census) ? 0 : census->settings.encode_delay_ms;
}

bool encoding_delay_is_over(const struct census *census, const struct chunk *chunk)
{
    return census->now - chunk->changed_at >= encoding_delay_ms(census);
}

static bool is_due(const struct census *census, const struct chunk *chunk)
{
    uint32_t coding = stripe_wanted_coding(chunk);
    const struct stripe *stripe = stripe_find(census, chunk);
    return coding && !(stripe && stripe->coding == coding) && !chunk->erasure.has_draft &&
           chunk->sealed && chunk->live > 0 && !chunk_is_filling(chunk) && !chunk->in_doubt &&
           !chunk->mixed && census->hosts >= policy_fragments(coding) &&
           encoding_delay_is_over(census, chunk) && !census_holds_pin(census, chunk, false) &&
           (!chunk->erasure.failed || census->now >= census->retries.until) &&
           !compression_precedes_encoding(census, chunk) &&
           (chunk->compaction.kept || !encoding_awaits_compaction(census, chunk));
}

/* Without a SHA-256 that two copies agree on, the audit would have nothing to go by. */
static bool has_sound_source(const struct census *census, struct chunk *chunk,
                             const struct tally *tally)
{
    const struct stripe *stripe = stripe_find(census, chunk);
    if (stripe)
        return stripe_tally(census, stripe).whole >= policy_data(stripe->coding);
    return tally->confirmed > 0 && chunk->digest_stored;
}

static void consider(struct census *census, struct chunk *chunk, const struct tally *tally)
{
    if (chunk->erasure.queued || !is_due(census, chunk))
        return;
    if (!has_sound_source(census, chunk, tally)) {
        /* A restart has come between the seal and the storing of the SHA-256. */
        if (!chunk->digest_stored && tally->confirmed > 1 && !tally->disputed)
            stripe_doubt_sources(census, chunk);
    } else if (census->to_encode.count < QUEUED_MAX) {
        chunk->erasure.queued = true;
        id_queue_push(&census->to_encode, chunk->id);
    } else {
        census->more_to_encode = true;
    }
}

bool encoding_is_behind(const struct census *census)
{
    return census->to_encode.count + g_hash_table_size(census->drafts) > census->hosts;
}

bool encoding_is_stalled(const struct census *census)
{
    return census->first_tries.until > census->now + LONG_PAUSE_MS;
}

bool encoding_can_begin(const struct census *census)
{
    if (census_is_repair_waiting(census) && !pressure_has_waiters(census))
        return false;
    /* Each byte is fetched several times over, so this is about a second's work for each host. */
    return census->to_encode.count > 0 && census->now >= census->first_tries.until &&
           g_hash_table_size(census->drafts) < DRAFTS_MAX &&
           census->encoding_bytes <= census->hosts * (census->settings.repair_rate / 4);
}

bool encoding_begin(struct census *census, struct op_add_fragments *op)
{
    struct chunk *chunk = chunk_find(census, id_queue_pop(&census->to_encode));
    if (census->more_to_encode && census->to_encode.count < QUEUED_MAX / 2) {
        census->more_to_encode = false;
        census_survey(census, false);
    }
    if (!chunk)
        return false;
    chunk->erasure.queued = false;
    struct tally tally = health_tally(census, chunk);
    if (!is_due(census, chunk) || !has_sound_source(census, chunk, &tally))
        return false;
    uint32_t coding = policy_redundancy(chunk->policy);
    uint64_t each = stripe_fragment_disk_bytes(chunk, coding);
    bool fits = placement_can_encode(census, chunk, each);
    bool cramped =
        !fits && g_hash_table_size(census->drafts) == 0 && !pressure_awaits_deletes(census);
    census->changes += cramped != chunk->erasure.cramped;
    chunk->erasure.cramped = cramped;
    if (!fits)
        return false;
    stripe_begin_draft(census, chunk, coding);
    *op = (struct op_add_fragments){.chunk = chunk->id, .coding = coding};
    return true;
}

/* Chunks that have failed before wait among themselves, so that they do not hold up the rest. */
static struct encoding_pause *pause_of(struct census *census, const struct stripe *draft)
{
    return draft->whole->erasure.failed ? &census->retries : &census->first_tries;
}

/* Trying again at once would fill the disks with fragments that wait for gc_delay. */
static void give_up(struct census *census, struct stripe *draft, const char *reason)
{
    if (faults_may_log(census))
        log_warning("encoding chunk " CHUNK_FORMAT " is put off: %s", draft->id, reason);
    struct encoding_pause *pause = pause_of(census, draft);
    uint32_t doublings = MIN(pause->failures, PAUSE_DOUBLINGS);
    pause->failures++;
    pause->until = census->now + (census->settings.heartbeat_interval_ms << doublings);
    draft->whole->erasure.failed = true;
    stripe_drop(census, draft);
}

void encoding_note_begun(struct census *census, uint64_t chunk)
{
    struct stripe *draft = g_hash_table_lookup(census->drafts, &chunk);
    if (draft && draft->count < policy_fragments(draft->coding))
        give_up(census, draft, "the store did not take its fragments");
}

static const char *find_failure(const struct census *census, const struct stripe *draft)
{
    if (draft->audit == AUDIT_FAILED)
        return "its fragments failed their audit";
    for (unsigned i = 0; i < draft->count; i++) {
        if (trouble_is_lasting(census, draft->fragments[i]))
            return "jobs for a fragment keep failing";
        FOR_EACH_COPY (copy, draft->fragments[i])
            if (copy_is_faulty(copy))
                return "a new fragment is faulty";
    }
    return NULL;
}

/* Restarts forget what was wrong with a copy. So before anything is given up for this one's sake,
 * one of its copies must have been read through for this master; if none has, they are verified. */
static bool has_been_read(struct census *census, struct chunk *chunk)
{
    FOR_EACH_COPY (copy, chunk)
        if (copy->digest && copy_is_confirmed(census, copy))
            return true;
    chunk_doubt_copies(chunk);
    chunk_touch(census, chunk);
    return false;
}

static bool all_have_been_read(struct census *census, const struct stripe *stripe)
{
    bool read = true;
    for (unsigned i = 0; i < stripe->count; i++)
        read &= has_been_read(census, stripe->fragments[i]);
    return read;
}

/* The server of a data fragment has had less to do than one of a parity fragment. */
static void start_audit(struct census *census, struct stripe *draft)
{
    struct seating seating;
    stripe_seat(census, draft, copy_is_confirmed, &seating);
    /* Only its SHA-256 ties a fragment that is made again to the one that was audited. */
    if (seating.count < draft->count || !all_have_been_read(census, draft))
        return;
    for (unsigned i = 0; i < draft->count; i++) {
        struct copy *copy = seating.copies[i];
        if (trouble_holds_back(census, draft->fragments[i]))
            return;
        if (!copy->busy &&
            jobs_have_room(census, copy_server(census, copy), LANE_TRANSFER, false)) {
            job_start(census, draft->fragments[i], copy, JOB_AUDIT);
            draft->audit = AUDIT_RUNNING;
            return;
        }
    }
}

static void advance(struct census *census, struct stripe *draft)
{
    if (draft->count < policy_fragments(draft->coding))
        return;
    const char *failure = find_failure(census, draft);
    if (draft->coding != stripe_wanted_coding(draft->whole) || draft->whole->compaction.held)
        stripe_drop(census, draft);
    else if (failure)
        give_up(census, draft, failure);
    else if (stripe_repair_fill(census, draft) == -E_NO_SERVERS)
        give_up(census, draft, "too few hosts are up and have room");
    else if (draft->audit == AUDIT_DUE)
        start_audit(census, draft);
    else if (draft->audit == AUDIT_PASSED)
        pause_of(census, draft)->failures = census->first_tries.failures = 0;
}

static bool is_ready(struct census *census, struct chunk *chunk)
{
    const struct stripe *draft = stripe_find_draft(census, chunk);
    uint32_t coding = stripe_wanted_coding(chunk);
    if (chunk->in_doubt || chunk->repair.checking)
        return false;
    if (draft)
        return draft->audit == AUDIT_PASSED && draft->coding == coding &&
               stripe_is_confirmed(census, draft);
    if (!chunk->erasure.striped || coding || !repair_may_drop(census, chunk))
        return false;
    struct tally tally = health_tally(census, chunk);
    return tally.confirmed >= chunk_wanted_copies(census, chunk) && !tally.disputed &&
           has_been_read(census, chunk);
}

bool encoding_prepare_switch(struct census *census, struct chunk *chunk, uint64_t *ids,
                             struct op_set_stripe *op)
{
    const struct stripe *draft = stripe_find_draft(census, chunk);
    *op = (struct op_set_stripe){chunk->id, chunk->policy, ids, draft ? draft->count : 0};
    for (size_t i = 0; draft && i < draft->count; i++)
        ids[i] = draft->fragments[i]->id;
    return is_ready(census, chunk);
}

bool encoding_may_drop_copies(const struct census *census, const struct chunk *chunk)
{
    const struct stripe *stripe = stripe_find(census, chunk);
    return stripe && stripe->coding == stripe_wanted_coding(chunk) && !chunk->in_doubt &&
           !chunk->repair.checking && !chunk->erasure.copies_held &&
           census->now - stripe->since >= pressure_keep_ms(census) &&
           stripe_is_confirmed(census, stripe);
}

void encoding_visit(struct census *census, struct chunk *chunk, const struct tally *tally)
{
    struct stripe *draft = stripe_find_draft(census, chunk);
    if (draft)
        advance(census, draft);
    else
        consider(census, chunk, tally);
    if (!chunk->requested && is_ready(census, chunk)) {
        chunk->requested = true;
        id_queue_push(&census->to_switch, chunk->id);
    }
    if (tally->present == 0 || !encoding_may_drop_copies(census, chunk) ||
        trouble_holds_back(census, chunk))
        return;
    bool read = all_have_been_read(census, stripe_find(census, chunk));
    FOR_EACH_COPY (copy, chunk)
        if (read && copy_server(census, copy)->state == SERVER_LIVE)
            repair_drop(census, chunk, copy);
}
