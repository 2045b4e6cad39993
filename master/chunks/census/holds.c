#include "master/chunks/census/holds.h"

#include "master/chunks/census/pressure.h"
#include "master/chunks/census/space.h"

/* In `census->holds.chunks`. */
struct held_chunk {
    uint64_t id;
    uint64_t released, copies_released;
    uint64_t bytes; /* its part of `census->holds.bytes` */
};

/* False if nothing of it is held. */
static bool review(struct census *census, struct chunk *chunk, struct held_chunk *entry)
{
    struct census_holds *holds = &census->holds;
    bool held = holds_keep(&holds->list, chunk->id, entry->released);
    bool copies = holds_keep(&holds->list, chunk->id, entry->copies_released);
    uint64_t one = chunk_disk_bytes(chunk->id, chunk->length);
    holds->bytes -= entry->bytes;
    entry->bytes = copies ? one * census->settings.copies : 0;
    if (held)
        entry->bytes += chunk->erasure.is_fragment ? one : chunk_on_all_disks(census, chunk, one);
    holds->bytes += entry->bytes;
    if (held != chunk->compaction.held || copies != chunk->erasure.copies_held) {
        chunk_set_held(census, chunk, held);
        chunk->erasure.copies_held = copies;
        chunk_touch(census, chunk);
    }
    return held || copies;
}

void census_holds_take_row(struct census *census, struct chunk *chunk, const struct chunk_row *row)
{
    struct census_holds *holds = &census->holds;
    if (holds->list.holds_count == 0)
        return;
    const struct held_chunk *old = g_hash_table_lookup(holds->chunks, &chunk->id);
    struct held_chunk entry = {.id = chunk->id, .bytes = old ? old->bytes : 0};
    if (row) {
        entry.released = row->released;
        entry.copies_released = row->fragments_count > 0 ? row->copies_released : 0;
    }
    if (review(census, chunk, &entry))
        g_hash_table_add(holds->chunks, g_memdup2(&entry, sizeof entry));
    else
        g_hash_table_remove(holds->chunks, &chunk->id);
}

void census_holds_set(struct census *census, const struct hold_list *list)
{
    struct census_holds *holds = &census->holds;
    g_free(holds->list.holds);
    holds->list = (struct hold_list){
        g_memdup2(list->holds, list->holds_count * sizeof *list->holds), list->holds_count};
    GHashTableIter iter;
    void *entry;
    for (g_hash_table_iter_init(&iter, holds->chunks); g_hash_table_iter_next(&iter, &entry, NULL);)
        if (!review(census, chunk_find(census, ((struct held_chunk *)entry)->id), entry))
            g_hash_table_iter_remove(&iter);

    /* The cleaner may find work again. */
    holds->in_the_way = census->pressure.exhausted = false;
    census->changes++;
    pressure_note_progress(census);
}

static uint64_t held_room(const struct census *census)
{
    return census->holds.bytes / census->settings.copies;
}

bool census_holds_are_heavy(const struct census *census)
{
    return held_room(census) > census->pressure.free;
}

bool census_holds_pin(const struct census *census, const struct chunk *chunk, bool hurried)
{
    return (hurried || pressure_is_on(census) || census_holds_are_heavy(census)) &&
           holds_keep(&census->holds.list, chunk->id, UINT64_MAX);
}

/* A `backup_window` never gives way. */
static uint64_t oldest_yielding(const struct census *census)
{
    const struct hold_list *list = &census->holds.list;
    for (size_t i = 0; i < list->holds_count && census->settings.backup_window_ms == 0; i++)
        if (!list->holds[i].row.cut && list->holds[i].row.until_ms != 0)
            return list->holds[i].id;
    return 0;
}

uint64_t census_holds_in_way_of_writers(const struct census *census)
{
    uint64_t dead = census->reclaimable_bytes / census->settings.copies;
    uint64_t gain = MAX(dead, held_room(census));
    return pressure_has_waiters(census) && gain > 0 &&
                   census->pressure.free + gain >= census->pressure.wanted
               ? oldest_yielding(census)
               : 0;
}

static bool is_in_way_of_repair(const struct census *census)
{
    return census->health[HEALTH_DEGRADED] > 0 && census->holds.bytes > 0 && census->unknown == 0 &&
           pressure_is_on(census) && census->pressure.free < census->chunk_bytes &&
           census->emptied_bytes == 0 && !pressure_awaits_deletes(census) &&
           space_count_hosts(census, NULL) >= census_widest_policy(census);
}

uint64_t census_holds_to_cut(const struct census *census)
{
    if (is_in_way_of_repair(census))
        return oldest_yielding(census);
    return census->holds.in_the_way ? census_holds_in_way_of_writers(census) : 0;
}
