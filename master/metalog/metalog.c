#include "master/metalog/metalog.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/auth/keys.h"
#include "master/metalog/frames.h"
#include "master/metalog/holders.h"

enum {
    GATHER_MS = 1000, /* so long a change waits for others */
    TICKS_MAX = 120,  /* an idle master's, which wait until they are so many */
    POLL_MS = 3000,
    HURRY_MS = 250,
    STOP_MS = 1000,
    BEHIND_MS_MAX = 5000,
    SHORT_MS_MAX = 10000,
};

struct metalog {
    struct frame_source source;
    struct journal *journal;
    _Atomic bool begun;

    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t changed;
    struct holders_of_metalog set;
    uint64_t secured;
    uint64_t urgent;     /* the changes up to this position wait for nothing */
    uint64_t best;       /* the highest position that a holder has had */
    uint64_t current_ms; /* some holder has had every change from before then */
    uint64_t whole_ms;   /* when no copy was last seen to be missing */
    bool stopping;
    struct error trouble; /* the latest, until no copy is missing */
};

static int read_keys(struct frame_source *source, struct error *error)
{
    SCOPED_ARENA(arena);
    SCOPED_CREDENTIALS(admin);
    struct txn *txn;
    int code = store_begin_read(source->store, &txn, error);
    if (code < 0)
        return code;
    struct keys_row keys;
    struct signing_key key;
    struct token_row row;
    bool found = keys_get(txn, &arena, &keys) && keys_get_signing(txn, &arena, &key);
    if (found && store_get(txn, TABLE_TOKENS, KEY(keys.first_admin), &arena, &row) && !row.revoked)
        keys_issue(&key, keys.first_admin, &row, &admin);
    code = store_end(txn, error);
    if (!found)
        return code < 0 ? code : error_set(error, -ENOKEY, "the store has no keys yet");
    keys_add_recovery(&key, &admin);
    source->key = sealing_key_of(admin.recovery);
    source->key_id = sealing_key_id(&source->key);
    source->has_spare = admin.token != NULL;
    if (source->has_spare)
        source->spare = sealing_spare_key(&source->key, admin.token);
    return 0;
}

int metalog_open(struct store *store, struct journal *journal, unsigned copies,
                 struct metalog **metalog, struct error *error)
{
    struct metalog *new = *metalog = g_new0(struct metalog, 1);
    new->source = (struct frame_source){.store = store, .notes.copies = copies};
    new->journal = journal;
    pthread_mutex_init(&new->mutex, NULL);
    pthread_cond_init(&new->changed, NULL);
    holders_init(&new->set, copies);
    new->current_ms = new->whole_ms = clock_ms();
    new->begun = copies == 0 || journal_position(journal) < POSITION_LEAP;
    return copies == 0 ? 0 : read_keys(&new->source, error);
}

void metalog_free(struct metalog *metalog)
{
    if (!metalog)
        return;
    holders_clear(&metalog->set);
    pthread_cond_destroy(&metalog->changed);
    pthread_mutex_destroy(&metalog->mutex);
    g_free(metalog);
}

/* With the mutex, as are all static functions below. Draws the consequences of any change to the
 * holders. */
static void review(struct metalog *metalog)
{
    struct holders_of_metalog *set = &metalog->set;
    uint64_t changed = journal_changed_position(metalog->journal);
    uint64_t secured = holders_secured(set, changed);
    if (secured > metalog->secured)
        pthread_cond_broadcast(&metalog->changed);
    metalog->secured = secured;

    uint64_t needed = UINT64_MAX;
    for (size_t i = 0; i < set->members->len; i++) {
        const struct holder *holder = holders_at(set, i);
        if (holder->file != FILE_LACKING)
            needed = MIN(needed, holder->position);
        if (holder->drafting)
            needed = MIN(needed, holder->draft_position);
    }
    journal_keep_log(metalog->journal, needed);

    unsigned copies = holders_count_copies(set, false);
    metalog->begun = metalog->begun || copies > 0;
    if (copies > 0 && metalog->best >= changed)
        metalog->current_ms = clock_ms();
    if (copies >= set->wanted)
        metalog->trouble.message[0] = '\0';
    if (copies >= set->wanted || (copies == set->members->len && !*metalog->trouble.message))
        metalog->whole_ms = clock_ms();
}

void metalog_greet(struct metalog *metalog, const struct metalog_caller *caller,
                   const struct heartbeat *heartbeat, struct heartbeat_reply *reply)
{
    struct holders_of_metalog *set = &metalog->set;
    pthread_mutex_lock(&metalog->mutex);
    reply->hold_metalog = set->wanted > 0 && holders_greet(set, caller, heartbeat);
    review(metalog);
    reply->drop_metalog = !reply->hold_metalog && heartbeat->metalog &&
                          heartbeat->metalog->file != 0 &&
                          holders_count_copies(set, true) >= set->wanted;
    /* Or --recover would take a file that is no longer kept up for current, and delete the chunks
     * that have been made since, which a backup may need. */
    bool kept_up = set->wanted > 0 && clock_ms() - metalog->current_ms <= BEHIND_MS_MAX;
    reply->metalog_secured =
        kept_up ? metalog->secured : journal_changed_position(metalog->journal);
    pthread_mutex_unlock(&metalog->mutex);
}

/* After a draft has failed, a file that follows goes on serving. */
static void note_failure(struct metalog *metalog, struct holder *holder, bool with_draft,
                         const char *message)
{
    if (holder->pause_ms == 0)
        log_warning("cannot keep the metalog on %s: %.300s", holder->address, message);
    error_set(&metalog->trouble, 0, "%.80s: %.200s", holder->address, message);
    holders_note_failure(&metalog->set, holder, !with_draft || holder->file != FILE_FOLLOWS,
                         holder->drafting ? 4 * (clock_ms() - holder->draft_began_ms) : 0);
}

static void take_poll(struct metalog *metalog, struct holder *holder,
                      const struct metalog_poll *poll, bool follows)
{
    bool drafted = holder->draft && frames_draft_end(holder->draft).file == poll->kept.file;
    if (follows && holder->file != FILE_FOLLOWS)
        log_info("chunkserver %s holds the metalog", holder->address);
    if (drafted && holder->pause_ms != 0)
        holder->displaced = false;
    if (drafted) {
        holder->drafting = false;
        holder->pause_ms = 0;
    }
    if (holder->draft && frames_draft_end(holder->draft).file == poll->draft.file)
        holder->draft_position = poll->draft.position;
    if (follows && poll->kept.position >= holder->sent_position)
        metalog->current_ms = MAX(metalog->current_ms, holder->sent_ms);
    if (follows)
        metalog->best = MAX(metalog->best, poll->kept.position);
    holders_note_file(&metalog->set, holder, follows, poll->kept.position);
    pthread_cond_broadcast(&metalog->changed);
    if (*poll->trouble && holder->holds) {
        holder->displaced = true; /* another may have more room */
        note_failure(metalog, holder, poll->with_draft, poll->trouble);
    }
    review(metalog);
}

/* Files that still serve are replaced one at a time, since each image reads the whole store. */
static bool needs_image(const struct metalog *metalog, const struct holder *holder,
                        const struct metalog_point *kept)
{
    if (holder->file != FILE_FOLLOWS)
        return true;
    for (size_t i = 0; i < metalog->set.members->len; i++)
        if (holders_at(&metalog->set, i)->drafting)
            return false;
    return clock_ms() >= holder->paused_until_ms && kept->bytes > holder->limit;
}

/* Whether the whole file is to get a frame now. */
static bool needs_log(const struct metalog *metalog, const struct holder *holder)
{
    if (holder->file != FILE_FOLLOWS)
        return false;
    if (holder->position < MAX(metalog->urgent, holder->sent_position))
        return true;
    return clock_ms() >= holder->sent_ms + GATHER_MS &&
           (holder->position < journal_changed_position(metalog->journal) ||
            holder->position + TICKS_MAX < journal_position(metalog->journal));
}

enum task {
    SEND_NOTHING,
    SEND_LOG,
    SEND_IMAGE
};

static enum task await_task(struct metalog *metalog, struct holder *holder,
                            const struct metalog_poll *poll)
{
    uint64_t until_ms = clock_ms() + POLL_MS, number = holder->polls;
    /* Or the draft, with its last frame made already, would end before the file that it replaces.
     */
    if (holder->drafting && holder->draft && frames_draft_end(holder->draft).image_bytes != 0)
        return SEND_IMAGE;
    /* In turns, so that neither starves the other. */
    if (holder->drafting && (holder->sent_log || !needs_log(metalog, holder)))
        return SEND_IMAGE;
    while (holder->holds && holder->polls == number && !metalog->stopping) {
        if (!holder->drafting && needs_image(metalog, holder, &poll->kept)) {
            holder->drafting = true;
            holder->draft_began_ms = clock_ms();
            holder->draft_position = journal_position(metalog->journal);
            review(metalog);
            return SEND_IMAGE;
        }
        uint64_t now_ms = clock_ms(), due_ms = holder->sent_ms + GATHER_MS;
        if (needs_log(metalog, holder)) {
            holder->sent_ms = now_ms;
            holder->sent_position = journal_position(metalog->journal);
            return SEND_LOG;
        }
        review(metalog);
        if (now_ms >= until_ms)
            break;
        clock_wait_until(&metalog->changed, &metalog->mutex,
                         due_ms > now_ms ? due_ms : now_ms + GATHER_MS);
    }
    return SEND_NOTHING;
}

/* It lets go of the mutex while it reads the store. */
static int make_frame(struct metalog *metalog, struct holder *holder, enum task task,
                      const struct metalog_poll *poll, struct arena *arena,
                      struct metalog_frame *frame, struct error *error)
{
    const GArray *unable = metalog->set.unable;
    struct frame_source source = metalog->source;
    source.notes.unable_count = unable->len;
    if (unable->len > 0)
        source.notes.unable = arena_copy(arena, unable->data, unable->len * sizeof(uint64_t));
    uint64_t least = MAX(metalog->secured, poll->kept.position);
    pthread_mutex_unlock(&metalog->mutex);
    int code = 0;
    if (task == SEND_LOG)
        code = frames_of_log(&source, &poll->kept, arena, frame, error);
    else if (!holder->draft)
        code = frames_begin_draft(source.store, source.key_id, &holder->draft, error);
    if (task == SEND_IMAGE && code == 0)
        code = frames_of_draft(&source, holder->draft, &poll->draft, least, arena, frame, error);
    pthread_mutex_lock(&metalog->mutex);
    return code;
}

static void serve(struct metalog *metalog, struct holder *holder, const struct metalog_poll *poll,
                  struct arena *arena, struct metalog_order *order)
{
    if (!holder->drafting)
        frames_free_draft(g_steal_pointer(&holder->draft));
    enum task task = await_task(metalog, holder, poll);
    holder->sent_log = task == SEND_LOG;
    if (task != SEND_NOTHING) {
        struct error error;
        order->frame = ARENA_NEW(arena, struct metalog_frame, 1);
        if (make_frame(metalog, holder, task, poll, arena, order->frame, &error) < 0) {
            order->frame = NULL;
            note_failure(metalog, holder, task == SEND_IMAGE, error.message);
        }
    }
    if (!holder->drafting)
        frames_free_draft(g_steal_pointer(&holder->draft));
    order->drafting = holder->drafting;
}

void metalog_answer(struct metalog *metalog, const struct metalog_poll *poll, struct arena *arena,
                    struct metalog_order *order)
{
    uint64_t limit = 0;
    bool follows = poll->kept.file != 0 && frames_check(&metalog->source, &poll->kept, &limit);
    /* Such a file has changes that this store has lost, and must not be replaced. */
    bool ahead = !follows && poll->kept.position > journal_position(metalog->journal);
    pthread_mutex_lock(&metalog->mutex);
    struct holder *holder = g_hash_table_lookup(metalog->set.callers, &poll->server);
    if (holder && holder->holds && !ahead) {
        holder->polls++; /* an earlier one that still waits gives way */
        while (holder->busy) {
            pthread_cond_broadcast(&metalog->changed);
            pthread_cond_wait(&metalog->changed, &metalog->mutex);
        }
        holder->busy = true;
        holder->limit = limit;
        /* Without room for a new image, its log would grow into what the cleaner needs. */
        bool overgrown = holder->pause_ms != 0 && poll->kept.bytes > 2 * limit;
        take_poll(metalog, holder, poll, follows && !overgrown);
        serve(metalog, holder, poll, arena, order);
        holder->busy = false;
        holder->polled_at = metalog->set.now;
        review(metalog);
        pthread_cond_broadcast(&metalog->changed);
    }
    order->dismissed = !holder || !holder->holds || ahead || metalog->stopping;
    pthread_mutex_unlock(&metalog->mutex);
}

uint64_t metalog_secured(struct metalog *metalog)
{
    pthread_mutex_lock(&metalog->mutex);
    review(metalog);
    uint64_t secured = metalog->set.wanted > 0 ? metalog->secured : UINT64_MAX;
    pthread_mutex_unlock(&metalog->mutex);
    return secured;
}

static void hurry(struct metalog *metalog, uint64_t position, uint64_t patience_ms)
{
    uint64_t until_ms = clock_ms() + patience_ms;
    metalog->urgent = MAX(metalog->urgent, position);
    review(metalog);
    pthread_cond_broadcast(&metalog->changed);
    while (holders_secured(&metalog->set, position) < position && metalog->set.members->len > 0 &&
           !metalog->stopping && clock_wait_until(&metalog->changed, &metalog->mutex, until_ms))
        continue;
}

void metalog_hurry(struct metalog *metalog, uint64_t position)
{
    pthread_mutex_lock(&metalog->mutex);
    hurry(metalog, position, HURRY_MS);
    pthread_mutex_unlock(&metalog->mutex);
}

void metalog_nudge(struct metalog *metalog)
{
    pthread_mutex_lock(&metalog->mutex);
    metalog->urgent = MAX(metalog->urgent, journal_changed_position(metalog->journal));
    pthread_cond_broadcast(&metalog->changed);
    pthread_mutex_unlock(&metalog->mutex);
}

void metalog_stop(struct metalog *metalog)
{
    pthread_mutex_lock(&metalog->mutex);
    hurry(metalog, journal_position(metalog->journal), STOP_MS);
    metalog->stopping = true;
    pthread_cond_broadcast(&metalog->changed);
    pthread_mutex_unlock(&metalog->mutex);
}

bool metalog_has_begun(const struct metalog *metalog)
{
    return metalog->begun;
}

/* The same ids could be handed out twice:
 *   1. A store is recovered, its counters leap ahead, and a mount is given inode numbers.
 *   2. Its disk is lost too, before any holder has an image with the leap.
 *   3. The same metalog is recovered again, and the counters leap to about the same place.
 * So no session is opened between 1 and that image. */
int metalog_check_begun(struct metalog *metalog, bool others_awaited, struct error *error)
{
    const struct holders_of_metalog *set = &metalog->set;
    pthread_mutex_lock(&metalog->mutex);
    bool called =
        clock_ms() - set->greeted_ms < HOLDER_SILENCE_MS && g_hash_table_size(set->callers);
    bool waits = !metalog->begun &&
                 (others_awaited || (called && (set->others_awaited || holders_expect_copy(set))));
    pthread_mutex_unlock(&metalog->mutex);
    return waits ? error_set(error, -E_BUSY,
                             "the master is waiting for its chunkservers to take the metalog")
                 : 0;
}

static int find_problem(const struct metalog *metalog, const struct metalog_status *status,
                        struct error *error)
{
    const char *cause = metalog->trouble.message;
    /* Without callers, the chunkservers are down or of release 0.1.0, which is told elsewhere. */
    if (g_hash_table_size(metalog->set.callers) == 0)
        return 0;
    if (status->behind_ms > BEHIND_MS_MAX)
        return error_set(error, -EIO,
                         "the metalog is %" PRIu64 " s behind, so losing the master's disk would "
                         "lose those changes%s%s",
                         status->behind_ms / 1000, *cause ? ": " : "", cause);
    if (clock_ms() - metalog->whole_ms > SHORT_MS_MAX)
        return error_set(error, -EIO, "the metalog has %u of its %u copies: %s", status->copies,
                         status->wanted, *cause ? cause : "the rest is being made");
    return 0;
}

int metalog_describe(struct metalog *metalog, struct arena *arena, struct metalog_status *status,
                     struct error *error)
{
    const struct holders_of_metalog *set = &metalog->set;
    *status = (struct metalog_status){.wanted = set->wanted};
    if (set->wanted == 0)
        return 0;
    pthread_mutex_lock(&metalog->mutex);
    uint64_t now_ms = clock_ms();
    review(metalog);
    for (size_t i = 0; i < set->members->len; i++)
        if (holders_at(set, i)->file == FILE_FOLLOWS)
            *ARENA_PUSH(arena, status->holders) = arena_text(arena, holders_at(set, i)->address);
    status->copies = (uint32_t)status->holders_count;
    status->behind_ms = now_ms - MIN(now_ms, metalog->current_ms);
    int code = find_problem(metalog, status, error);
    pthread_mutex_unlock(&metalog->mutex);
    return code;
}
