#include "master/metalog/holders.h"

#include <string.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/metalog/frames.h"

enum {
    STEP_MS_MAX = 1000, /* of the set's time */
    PAUSE_MS_LEAST = 1000,
    PAUSE_MS_MAX = 30000,
};

static void free_holder(void *pointer)
{
    struct holder *holder = pointer;
    frames_free_draft(holder->draft);
    g_free(holder->address);
    g_free(holder->host);
    g_free(holder->zone);
    g_free(holder->rack);
    g_free(holder);
}

void holders_init(struct holders_of_metalog *set, unsigned wanted)
{
    *set = (struct holders_of_metalog){
        .wanted = wanted,
        .callers = g_hash_table_new_full(g_int64_hash, g_int64_equal, free_holder, NULL),
        .members = g_ptr_array_new(),
        .unable = g_array_new(false, false, sizeof(uint64_t)),
        .greeted_ms = clock_ms(),
        .others_awaited = true};
}

void holders_clear(struct holders_of_metalog *set)
{
    g_array_free(set->unable, true);
    g_ptr_array_free(set->members, true);
    g_hash_table_destroy(set->callers);
}

static bool stays(const struct holder *holder)
{
    return !holder->draining && !holder->displaced;
}

unsigned holders_count_copies(const struct holders_of_metalog *set, bool staying)
{
    unsigned copies = 0;
    for (size_t i = 0; i < set->members->len; i++)
        copies +=
            holders_at(set, i)->file == FILE_FOLLOWS && (!staying || stays(holders_at(set, i)));
    return copies;
}

static void dismiss(struct holders_of_metalog *set, struct holder *holder)
{
    g_ptr_array_remove(set->members, holder);
    holder->holds = holder->drafting = holder->displaced = false;
    if (!holder->busy)
        frames_free_draft(g_steal_pointer(&holder->draft));
}

void holders_note_failure(struct holders_of_metalog *set, struct holder *holder, bool fatal,
                          uint64_t spent_ms)
{
    holder->pause_ms = CLAMP(2 * holder->pause_ms, PAUSE_MS_LEAST, PAUSE_MS_MAX);
    holder->paused_until_ms = clock_ms() + MAX(holder->pause_ms, spent_ms);
    holder->drafting = false;
    if (fatal)
        dismiss(set, holder);
    set->failing = holders_count_copies(set, false) == 0;
}

static void dismiss_silent(struct holders_of_metalog *set)
{
    for (size_t i = set->members->len; i > 0; i--) {
        struct holder *holder = holders_at(set, i - 1);
        if (holder->busy || set->now - holder->polled_at <= HOLDER_SILENCE_MS)
            continue;
        log_warning("chunkserver %s has stopped fetching the metalog", holder->address);
        /* One whose heartbeats go on would be chosen again at once, and hold deletes up again. */
        if (set->now - holder->greeted_at < HOLDER_SILENCE_MS / 2)
            holders_note_failure(set, holder, true, HOLDER_SILENCE_MS);
        else
            dismiss(set, holder);
    }
}

/* How many of the staying holders, `absent` aside, are near `one`. Its zone counts for more than
 * its rack. */
static size_t crowding(const struct holders_of_metalog *set, const struct holder *one,
                       const struct holder *absent)
{
    size_t sum = 0;
    for (size_t i = 0; i < set->members->len; i++) {
        const struct holder *other = holders_at(set, i);
        if (other != absent && stays(other) && strcmp(other->zone, one->zone) == 0)
            sum += set->members->len + (strcmp(other->rack, one->rack) == 0);
    }
    return sum;
}

/* Each holder is on another host. One gives way to a caller that would be less crowded in its
 * stead. That lowers the crowding of the whole set, so moving ends. */
static bool find_place(struct holders_of_metalog *set, const struct holder *caller)
{
    if (clock_ms() < caller->paused_until_ms)
        return false;
    unsigned staying = 0;
    size_t most_relief = 0;
    struct holder *crowded = NULL;
    for (size_t i = 0; i < set->members->len; i++) {
        struct holder *holder = holders_at(set, i);
        if (!stays(holder))
            continue;
        if (strcmp(holder->host, caller->host) == 0)
            return false;
        staying++;
        size_t before = crowding(set, holder, holder), after = crowding(set, caller, holder);
        if (before > after + most_relief) {
            most_relief = before - after;
            crowded = holder;
        }
    }
    if (caller->draining)
        return set->members->len < set->wanted;
    if (staying < set->wanted)
        return true;
    if (crowded)
        crowded->displaced = true;
    return crowded != NULL;
}

static void note_ability(struct holders_of_metalog *set, uint64_t id, bool able)
{
    guint index = 0;
    while (index < set->unable->len && g_array_index(set->unable, uint64_t, index) != id)
        index++;
    if (able && index < set->unable->len)
        g_array_remove_index_fast(set->unable, index);
    else if (!able && index == set->unable->len)
        g_array_append_val(set->unable, id);
}

static struct holder *note_caller(struct holders_of_metalog *set, const struct server_info *info)
{
    struct holder *holder = g_hash_table_lookup(set->callers, &info->id);
    if (!holder) {
        holder = g_new0(struct holder, 1);
        holder->id = info->id;
        g_hash_table_add(set->callers, holder);
    }
    g_free(holder->address);
    g_free(holder->host);
    g_free(holder->zone);
    g_free(holder->rack);
    holder->address = g_strdup(info->address);
    holder->host = g_strdup(info->host);
    holder->zone = g_strdup(info->zone);
    holder->rack = g_strdup(info->rack);
    holder->greeted_at = set->now;
    return holder;
}

bool holders_greet(struct holders_of_metalog *set, const struct metalog_caller *caller,
                   const struct heartbeat *heartbeat)
{
    uint64_t now_ms = clock_ms();
    set->now += MIN(now_ms - set->greeted_ms, STEP_MS_MAX);
    set->greeted_ms = now_ms;
    set->others_awaited = caller->others_awaited;
    set->pressed = caller->pressed;
    dismiss_silent(set);
    const struct metalog_point *kept = heartbeat->metalog;
    note_ability(set, caller->server->id, kept != NULL);
    if (!kept)
        return false;
    struct holder *holder = note_caller(set, caller->server);
    holder->draining = caller->draining;
    if (heartbeat->leaving) {
        dismiss(set, holder);
        return false;
    }
    /* The holders of the last run may be about to call, and they need no image. */
    if (holder->holds || (kept->file == 0 && set->others_awaited) || !find_place(set, holder))
        return holder->holds;
    holder->holds = true;
    holder->file = kept->file != 0 ? FILE_UNCHECKED : FILE_LACKING;
    holder->position = kept->position;
    holder->polled_at = set->now;
    g_ptr_array_add(set->members, holder);
    return true;
}

void holders_note_file(struct holders_of_metalog *set, struct holder *holder, bool follows,
                       uint64_t position)
{
    holder->file = follows ? FILE_FOLLOWS : FILE_LACKING;
    holder->position = position;
    set->failing = set->failing && !follows;
    if (holders_count_copies(set, true) < set->wanted)
        return;
    for (size_t i = set->members->len; i > 0; i--)
        if (!stays(holders_at(set, i - 1)) || holders_at(set, i - 1)->file == FILE_LACKING)
            dismiss(set, holders_at(set, i - 1));
}

bool holders_expect_copy(const struct holders_of_metalog *set)
{
    return set->members->len > 0 && !set->failing;
}

uint64_t holders_secured(const struct holders_of_metalog *set, uint64_t changed)
{
    unsigned files = 0;
    uint64_t least = changed;
    for (size_t i = 0; i < set->members->len; i++) {
        const struct holder *holder = holders_at(set, i);
        files += holder->file != FILE_LACKING;
        if (holder->file != FILE_LACKING)
            least = MIN(least, holder->position);
    }
    if (files < set->wanted && set->others_awaited)
        return 0;
    /* An old copy may be all that there is. */
    if (files == 0 && (set->failing ? !set->pressed : set->members->len > 0))
        return 0;
    return least;
}
