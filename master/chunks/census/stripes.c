#include "master/chunks/census/stripes.h"

struct stripe *stripe_find(const struct census *census, const struct chunk *whole)
{
    return whole->erasure.striped ? g_hash_table_lookup(census->stripes, &whole->id) : NULL;
}

struct stripe *stripe_find_draft(const struct census *census, const struct chunk *whole)
{
    return whole->erasure.has_draft ? g_hash_table_lookup(census->drafts, &whole->id) : NULL;
}

static struct stripe *stripe_add(struct census *census, struct chunk *whole, uint32_t coding,
                                 bool draft)
{
    struct stripe *stripe =
        g_malloc(sizeof *stripe + policy_fragments(coding) * sizeof(struct chunk *));
    *stripe = (struct stripe){
        .id = whole->id, .whole = whole, .since = census->now, .coding = coding, .draft = draft};
    g_hash_table_add(draft ? census->drafts : census->stripes, stripe);
    whole->erasure.has_draft |= draft;
    whole->erasure.striped |= !draft;
    census->encoding_bytes += draft ? whole->length : 0;
    return stripe;
}

struct stripe *stripe_begin_draft(struct census *census, struct chunk *whole, uint32_t coding)
{
    INVARIANT(!whole->erasure.has_draft && whole->sealed);
    return stripe_add(census, whole, coding, true);
}

static void add_member(struct census *census, struct stripe *stripe, struct chunk *chunk)
{
    ((struct fragment *)chunk)->stripe = stripe;
    stripe->fragments[stripe->count++] = chunk;
    chunk->erasure.in_draft = stripe->draft;
    chunk->live = stripe->draft ? 0 : chunk->length;
    chunk_touch(census, stripe->whole);
}

void stripe_drop(struct census *census, struct stripe *stripe)
{
    if (!stripe)
        return;
    for (unsigned i = 0; i < stripe->count; i++) {
        struct chunk *chunk = stripe->fragments[i];
        ((struct fragment *)chunk)->stripe = NULL;
        chunk->erasure.in_draft = false;
        chunk->live = 0;
        chunk_stamp(census, chunk);
    }
    struct chunk *whole = stripe->whole;
    whole->erasure.has_draft &= !stripe->draft;
    whole->erasure.striped &= stripe->draft;
    census->encoding_bytes -= stripe->draft ? whole->length : 0;
    chunk_touch(census, whole);
    g_hash_table_remove(stripe->draft ? census->drafts : census->stripes, stripe);
}

uint64_t stripe_fragment_disk_bytes(const struct chunk *chunk, uint32_t coding)
{
    struct stripe_shape shape = stripe_shape_for(chunk->id, chunk->length, coding);
    return geometry_file_size(stripe_geometry(), stripe_fragment_slices(shape));
}

uint32_t stripe_wanted_coding(const struct chunk *chunk)
{
    uint32_t coding = policy_redundancy(chunk->policy);
    if (!policy_is_coded(coding))
        return 0;
    uint64_t encoded = policy_fragments(coding) * stripe_fragment_disk_bytes(chunk, coding);
    return encoded < policy_copies(coding, 0) * chunk_disk_bytes(chunk->id, chunk->length) ? coding
                                                                                           : 0;
}

void stripe_doubt_sources(struct census *census, struct chunk *chunk)
{
    struct chunk *whole = stripe_around(chunk) ? stripe_around(chunk)->whole : chunk;
    const struct stripe *stripe = stripe_find(census, whole);
    chunk_doubt_copies(whole);
    for (unsigned i = 0; stripe && i < stripe->count; i++)
        chunk_doubt_copies(stripe->fragments[i]);
    chunk_touch(census, whole);
}

void stripes_take_fragment(struct census *census, struct chunk *added, const struct chunk_row *row)
{
    struct stripe *draft = g_hash_table_lookup(census->drafts, &row->whole);
    ((struct fragment *)added)->index = row->index;
    if (draft && draft->coding == row->coding && draft->count == row->index &&
        row->index < policy_fragments(row->coding))
        add_member(census, draft, added);
}

/* At a start, the row of a whole comes before those of its fragments. */
static struct chunk *find_or_add(struct census *census, const struct chunk *whole,
                                 const struct chunk_row *row, uint32_t index)
{
    struct stripe_shape shape = stripe_shape_for(whole->id, whole->length, row->coding);
    struct chunk_row its = {.sealed = true,
                            .length = stripe_fragment_bytes(shape),
                            .coding = row->coding,
                            .whole = whole->id,
                            .index = index};
    if (!chunk_find(census, row->fragments[index]))
        chunk_update(census, row->fragments[index], &its);
    return chunk_find(census, row->fragments[index]);
}

void stripes_take_whole(struct census *census, struct chunk *whole, const struct chunk_row *row)
{
    struct stripe *stripe = stripe_find(census, whole);
    uint64_t first = row->fragments_count > 0 ? row->fragments[0] : 0;
    if (first == (stripe ? stripe->fragments[0]->id : 0))
        return;
    census->work.encoded_chunks += first && whole->erasure.has_draft;
    census->work.decoded_chunks += !first;
    whole->erasure.failed = false;
    stripe_drop(census, stripe);
    stripe_drop(census, stripe_find_draft(census, whole));
    /* A row that makes no sense leaves the chunk without a stripe, and fsck names it. */
    if (!policy_is_coding(row->coding) || row->fragments_count != policy_fragments(row->coding))
        return;
    stripe = stripe_add(census, whole, row->coding, false);
    for (uint32_t i = 0; i < row->fragments_count; i++) {
        struct chunk *fragment = find_or_add(census, whole, row, i);
        if (!fragment->erasure.is_fragment || stripe_around(fragment)) {
            stripe_drop(census, stripe);
            return;
        }
        add_member(census, stripe, fragment);
    }
}

void stripes_forget(struct census *census, struct chunk *deleted)
{
    stripe_drop(census, stripe_around(deleted));
    stripe_drop(census, stripe_find(census, deleted));
    stripe_drop(census, stripe_find_draft(census, deleted));
}
