#include "fuse/client/core/ledger.h"

#include <glib.h>
#include <string.h>

#include "common/base/error.h"

enum {
    KIND_BITS = 8,
    INDEX_BITS = 26,
    GROUP = 64, /* records: a page of 4 KiB, and a word of `used` */
};

/* The tag is 0 while the record is free. From the top it has a count, the index and the kind. */
struct record {
    _Atomic uint64_t tag;
    uint8_t body[LEDGER_BODY];
};

#define PER_SEGMENT (LEDGER_SEGMENT / sizeof(struct record))
#define MOST_SEGMENTS ((1U << INDEX_BITS) / PER_SEGMENT)

/* The body of record 0. */
struct header {
    uint64_t last_number;
    uint32_t segments;
};

struct ledger {
    struct ledger_memory memory;
    struct header *header;
    GArray *used;        /* uint64_t: a bit for each record */
    uint32_t first_free; /* no group before this has room */
    uint32_t spare;      /* the group that was emptied last, which keeps its memory; or 0 */
    struct record **segments;
};

static uint64_t *used_of(const struct ledger *ledger, uint32_t group)
{
    return &g_array_index(ledger->used, uint64_t, group);
}

static struct record *record_at(const struct ledger *ledger, uint32_t index)
{
    return &ledger->segments[index / PER_SEGMENT][index % PER_SEGMENT];
}

static void discard(const struct ledger *ledger, uint32_t group)
{
    if (ledger->memory.discard && *used_of(ledger, group) == 0)
        ledger->memory.discard(ledger->memory.context, record_at(ledger, group * GROUP),
                               GROUP * sizeof(struct record));
}

static void map_next(struct ledger *ledger)
{
    uint32_t number = ledger->used->len * GROUP / PER_SEGMENT;
    INVARIANT(number < MOST_SEGMENTS);
    ledger->segments[number] = ledger->memory.map
                                   ? ledger->memory.map(ledger->memory.context, number)
                                   : g_malloc0(LEDGER_SEGMENT);
    g_array_set_size(ledger->used, ledger->used->len + PER_SEGMENT / GROUP);
}

struct ledger *ledger_open(const struct ledger_memory *memory)
{
    struct ledger *ledger = g_new(struct ledger, 1);
    *ledger = (struct ledger){.memory = memory ? *memory : (struct ledger_memory){0},
                              .used = g_array_new(false, true, sizeof(uint64_t)),
                              .segments = g_new0(struct record *, MOST_SEGMENTS)};
    map_next(ledger);
    ledger->header = (struct header *)record_at(ledger, 0)->body;
    *used_of(ledger, 0) = 1;
    for (uint32_t number = 1; number < ledger->header->segments; number++)
        map_next(ledger);
    for (uint32_t index = 0; index < ledger->header->segments * PER_SEGMENT; index++) {
        if (record_at(ledger, index)->tag)
            *used_of(ledger, index / GROUP) |= UINT64_C(1) << index % GROUP;
        if (index % GROUP == GROUP - 1)
            discard(ledger, index / GROUP); /* reading it has taken memory */
    }
    ledger->header->segments = MAX(ledger->header->segments, 1);
    return ledger;
}

void ledger_close(struct ledger *ledger)
{
    for (size_t i = 0; !ledger->memory.map && i < ledger->used->len * GROUP / PER_SEGMENT; i++)
        g_free(ledger->segments[i]);
    g_array_free(ledger->used, true);
    g_free(ledger->segments);
    g_free(ledger);
}

uint64_t ledger_take_number(struct ledger *ledger)
{
    return ++ledger->header->last_number;
}

void *ledger_add(struct ledger *ledger, unsigned kind, const void *body, size_t size)
{
    INVARIANT(size <= LEDGER_BODY);
    while (ledger->first_free < ledger->used->len &&
           *used_of(ledger, ledger->first_free) == UINT64_MAX)
        ledger->first_free++;
    if (ledger->first_free == ledger->used->len) {
        map_next(ledger);
        ledger->header->segments++;
    }
    uint64_t *used = used_of(ledger, ledger->first_free);
    uint32_t bit = (uint32_t)__builtin_ctzll(~*used), index = ledger->first_free * GROUP + bit;
    struct record *record = record_at(ledger, index);
    *used |= UINT64_C(1) << bit;
    memset(record->body, 0, sizeof record->body);
    memcpy(record->body, body, size);
    record->tag = (ledger_take_number(ledger) << INDEX_BITS | index) << KIND_BITS | kind;
    return record->body;
}

static struct record *record_of(const void *body)
{
    return (struct record *)((const char *)body - offsetof(struct record, body));
}

static uint32_t index_of(uint64_t reference)
{
    return reference & ((1U << INDEX_BITS) - 1);
}

uint64_t ledger_reference(const void *record)
{
    return record_of(record)->tag >> KIND_BITS;
}

void ledger_remove(struct ledger *ledger, void *record)
{
    uint32_t index = index_of(ledger_reference(record)), group = index / GROUP;
    record_of(record)->tag = 0;
    *used_of(ledger, group) &= ~(UINT64_C(1) << index % GROUP);
    ledger->first_free = MIN(ledger->first_free, group);
    if (*used_of(ledger, group) != 0 || group == ledger->spare)
        return;
    discard(ledger, ledger->spare);
    ledger->spare = group;
}

void *ledger_find(const struct ledger *ledger, unsigned kind, uint64_t reference)
{
    uint32_t index = index_of(reference);
    if (!ledger->segments[index / PER_SEGMENT])
        return NULL;
    struct record *record = record_at(ledger, index);
    return record->tag == (reference << KIND_BITS | kind) ? record->body : NULL;
}

void *ledger_next(const struct ledger *ledger, unsigned kind, uint32_t *at)
{
    while (++*at < ledger->used->len * GROUP) {
        if (*used_of(ledger, *at / GROUP) == 0)
            *at |= GROUP - 1;
        else if ((uint8_t)record_at(ledger, *at)->tag == kind)
            return record_at(ledger, *at)->body;
    }
    return NULL;
}
