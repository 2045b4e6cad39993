#include "master/chunks/census/places.h"

#include "common/wire/disk_states.h"
#include "master/chunks/census/tiers.h"

_Static_assert(FRAGMENTS_MAX < FIT_ONE_ZONE / FIT_ONE_PLACED, "counts of slots fit in a fit");

enum {
    UNMATCHED = UINT8_MAX,
    ORDERED_SLOTS = 4, /* as many as there are bits below FIT_ONE_PLACED */
};

void holders_add(struct holders *holders, struct server *server, unsigned tier)
{
    if (holders->count == CHUNK_COPIES_MAX)
        return;
    holders->tiers[holders->count] = (uint8_t)tier;
    holders->servers[holders->count++] = server;
}

void holders_add_copy(const struct census *census, struct holders *holders, const struct copy *copy)
{
    holders_add(holders, copy_server(census, copy), copy->tier);
}

/* Chunks may be counted under a row before that has been read. */
static struct place_list *find_or_add(struct census *census, uint32_t number)
{
    if (census->place_lists->len <= number)
        g_ptr_array_set_size(census->place_lists, (gint)number + 1);
    void **list = &census->place_lists->pdata[number];
    if (!*list)
        *list = g_new0(struct place_list, 1);
    return *list;
}

void place_list_init(struct census *census, struct place_list *list, const struct policy_row *row)
{
    if (places_parse(row->places, &list->arena, &list->names, NULL) < 0)
        list->names = (struct place_names){0};
    for (unsigned i = 0; i < list->names.count; i++) {
        const struct place_name *name = &list->names.items[i];
        list->items[i] =
            (struct place){*name->label ? census_domain(census, "label", name->label) : 0,
                           *name->zone ? census_domain(census, "zone", name->zone) : 0};
    }
    list->text = arena_text(&list->arena, row->places ? row->places : "");
    list->lag_ms = row->lag_ms;
    list->after_ms = row->after_ms;
    list->cold = row->cold;
}

void places_learn(struct census *census, uint32_t number, const struct policy_row *row)
{
    if (number == 0 || number > POLICY_ROWS_MAX)
        return;
    struct place_list *list = find_or_add(census, number);
    place_list_init(census, list, row);
    if (list->bytes > 0)
        census_survey(census, true);
}

void place_list_free(void *pointer)
{
    struct place_list *list = pointer;
    if (list)
        arena_free(&list->arena);
    g_free(list);
}

const struct place_list *places_of(const struct census *census, uint32_t policy)
{
    uint32_t number = policy_row_number(policy);
    return number < census->place_lists->len ? census->place_lists->pdata[number] : NULL;
}

const struct place_list *places_named_by(const struct census *census, uint32_t policy)
{
    const struct place_list *list = places_of(census, policy);
    return list && list->names.count > 0 ? list : NULL;
}

void places_count_chunk(struct census *census, const struct chunk *chunk, uint64_t bytes)
{
    if (policy_row_number(chunk->policy) == 0)
        return;
    struct place_list *list = find_or_add(census, policy_row_number(chunk->policy));
    list->bytes += bytes;
    list->bytes_by_slots[policy_hosts(chunk->policy, census->settings.copies)] += bytes;
    if (chunk->misplaced) {
        list->misplaced_bytes += bytes;
        list->misplaced_policy = chunk->policy;
    }
}

static bool has_label(const struct server *server, unsigned tier, uint32_t label)
{
    if (label == 0 || server->tiers_count == 0)
        return true;
    if (tier != TIER_ANY)
        return tier_has_label(&server->tiers[tier], label);
    FOR_EACH_TIER (each, server)
        if (tier_has_label(&server->tiers[each], label))
            return true;
    return false;
}

/* One bit for each slot. */
struct suited {
    uint32_t zones; /* those that name the server's zone */
    uint32_t places;
};

static struct suited find_suited(const struct place_list *list, unsigned slots, uint32_t zone,
                                 const struct server *server, unsigned tier)
{
    struct suited suited = {0};
    for (unsigned i = 0; i < list->names.count; i++) {
        uint32_t wanted = zone ? zone : list->items[i].zone;
        if (wanted && wanted != server->zone)
            continue;
        bool labelled = has_label(server, tier, list->items[i].label);
        for (unsigned slot = i; slot < slots; slot += list->names.count) {
            suited.zones |= (uint32_t)(wanted != 0) << slot;
            suited.places |= (uint32_t)labelled << slot;
        }
    }
    return suited;
}

/* Kuhn's algorithm for a maximum matching. Each of `count` candidates has a mask of slots. */
struct matching {
    const uint32_t *masks;
    uint8_t *slots; /* that each candidate has been given */
    size_t count;
    uint32_t visited;
};

// NOLINTNEXTLINE(misc-no-recursion): once for each slot at most
static bool augment(struct matching *matching, unsigned slot)
{
    matching->visited |= 1U << slot;
    for (int displacing = 0; displacing < 2; displacing++) {
        for (size_t i = 0; i < matching->count; i++) {
            unsigned held = matching->slots[i];
            if (matching->masks[i] >> slot & 1 &&
                (held == UNMATCHED ||
                 (displacing && !(matching->visited >> held & 1) && augment(matching, held)))) {
                matching->slots[i] = (uint8_t)slot;
                return true;
            }
        }
    }
    return false;
}

/* Returns the slots that are filled. A slot stays so, and the earlier ones get their turn first. */
static uint32_t match(struct matching matching, unsigned slots)
{
    uint32_t filled = 0;
    for (size_t i = 0; i < matching.count; i++)
        matching.slots[i] = UNMATCHED;
    for (unsigned slot = 0; slot < slots; slot++) {
        matching.visited = 0;
        filled |= (uint32_t)augment(&matching, slot) << slot;
    }
    return filled;
}

static unsigned count_slots(const struct census *census, uint32_t policy)
{
    return policy_hosts(policy, census->settings.copies);
}

unsigned places_fit_with(const struct census *census, const struct holders *holders,
                         const struct server *server, unsigned tier)
{
    const struct place_list *list = places_named_by(census, holders->policy);
    if (!list)
        return 0;
    unsigned slots = count_slots(census, holders->policy);
    if (holders->full && server)
        return find_suited(list, slots, 0, server, tier).places ? FIT_ONE_PLACED : 0;
    uint32_t zones[CHUNK_COPIES_MAX + 1], places[CHUNK_COPIES_MAX + 1];
    uint8_t given[CHUNK_COPIES_MAX + 1];
    size_t count = holders->count + (server != NULL);
    for (size_t i = 0; i < count; i++) {
        bool joins = i == holders->count;
        struct suited suited =
            find_suited(list, slots, holders->zone, joins ? server : holders->servers[i],
                        joins ? tier : holders->tiers[i]);
        zones[i] = suited.zones;
        places[i] = suited.places;
    }
    uint32_t zoned = match((struct matching){zones, given, count, 0}, slots);
    uint32_t placed = match((struct matching){places, given, count, 0}, slots);
    unsigned fit = (unsigned)__builtin_popcount(zoned) * FIT_ONE_ZONE +
                   (unsigned)__builtin_popcount(placed) * FIT_ONE_PLACED;
    /* The copies that precede fragments are fewer than the slots, and had better spread out. */
    for (unsigned slot = 0; slot < ORDERED_SLOTS && !policy_is_coded(holders->policy); slot++)
        fit += (placed >> slot & 1) << (ORDERED_SLOTS - 1 - slot);
    return fit;
}

unsigned places_fit(const struct census *census, const struct holders *holders)
{
    return places_fit_with(census, holders, NULL, TIER_ANY);
}

bool places_are_filled(const struct census *census, const struct holders *holders)
{
    return !places_named_by(census, holders->policy) ||
           fit_placed(places_fit(census, holders)) >=
               MIN(holders->count, count_slots(census, holders->policy));
}

bool places_lack_zone(const struct census *census, const struct holders *holders, unsigned copies)
{
    const struct place_list *list = places_named_by(census, holders->policy);
    if (!list || !list->names.have_zones)
        return false;
    unsigned named = 0;
    for (unsigned slot = 0; slot < count_slots(census, holders->policy); slot++)
        named += list->items[slot % list->names.count].zone != 0;
    return fit_zones(places_fit(census, holders)) < MIN(named, copies);
}

uint32_t places_preferred(const struct census *census, const struct holders *holders)
{
    const struct place_list *list = places_named_by(census, holders->policy);
    uint32_t preferred = 0;
    for (size_t i = 0; list && i < holders->count; i++)
        preferred |=
            (uint32_t)has_label(holders->servers[i], holders->tiers[i], list->items[0].label) << i;
    return (size_t)__builtin_popcount(preferred) == holders->count ? 0 : preferred;
}

uint32_t places_near_zone(const struct census *census, uint32_t policy, uint32_t writer)
{
    const struct place_list *list = places_named_by(census, policy);
    if (!list || list->lag_ms == 0)
        return 0;
    for (unsigned i = 0; writer && i < list->names.count; i++)
        if (list->items[i].zone == 0 || list->items[i].zone == writer)
            return writer;
    return list->items[0].zone;
}

static void review_list(struct census *census, struct place_list *list)
{
    g_autofree bool *seen = g_new0(bool, g_hash_table_size(census->domains) + 1);
    list->racks = list->zones = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (!server_takes_copies(server) ||
            !find_suited(list, list->names.count, 0, server, TIER_ANY).places)
            continue;
        list->racks += !seen[server->rack];
        list->zones += !seen[server->zone];
        seen[server->rack] = seen[server->zone] = true;
    }
    census->labels_named |= list->names.have_labels;
    census->zones_named |= list->names.have_zones;
}

void places_review(struct census *census)
{
    census->labels_named = census->zones_named = false;
    for (guint i = 0; i < census->place_lists->len; i++) {
        struct place_list *list = census->place_lists->pdata[i];
        if (list && list->bytes > 0 && list->names.count > 0)
            review_list(census, list);
    }
}

unsigned places_count_racks(const struct census *census, uint32_t policy)
{
    const struct place_list *list = places_named_by(census, policy);
    return list ? list->racks : census->racks;
}

unsigned places_count_zones(const struct census *census, uint32_t policy)
{
    const struct place_list *list = places_named_by(census, policy);
    return list ? list->zones : census->zones;
}

/* The slots that each host suits, by its number. */
struct offers {
    uint32_t *hosts;
    size_t count;
};

static struct offers new_offers(const struct census *census, struct arena *arena)
{
    size_t count = g_hash_table_size(census->domains) + 1;
    return (struct offers){ARENA_NEW(arena, uint32_t, count), count};
}

static bool has_tier(const struct server *server, unsigned tier)
{
    return tier == TIER_ANY ? server->tiers_count == 0 : server->tiers[tier].disks > 0;
}

static uint32_t fill(struct offers offers, unsigned slots)
{
    g_autofree uint8_t *given = g_new(uint8_t, offers.count);
    return match((struct matching){offers.hosts, given, offers.count, 0}, slots);
}

/* For the first of the slots in `empty`. */
static struct shortfall describe(const struct place_list *list, unsigned slots,
                                 struct offers offers, uint32_t empty)
{
    unsigned first = (unsigned)__builtin_ctz(empty);
    struct shortfall shortfall = {.place = first % list->names.count};
    const struct place *place = &list->items[shortfall.place];
    for (unsigned slot = 0; slot < slots; slot++) {
        const struct place *other = &list->items[slot % list->names.count];
        shortfall.needed += other->label == place->label && other->zone == place->zone;
    }
    for (size_t i = 0; i < offers.count; i++)
        shortfall.hosts += offers.hosts[i] >> first & 1;
    return shortfall;
}

bool places_fall_short(const struct census *census, const struct place_list *list, unsigned slots,
                       tier_test test, struct shortfall *shortfall)
{
    SCOPED_ARENA(arena);
    if (list->names.count == 0)
        return false;
    struct offers offers = new_offers(census, &arena);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        for (unsigned tier = TIER_ANY; tier <= SERVER_TIERS_MAX; tier++)
            if (has_tier(server, tier) && test(census, server, tier))
                offers.hosts[server->host] |= find_suited(list, slots, 0, server, tier).places;
    }
    uint32_t empty = ~fill(offers, slots) & ((1U << slots) - 1);
    if (empty)
        *shortfall = describe(list, slots, offers, empty);
    return empty != 0;
}

static bool tier_stays(const struct server *server, unsigned tier, struct departure departure)
{
    if (server == departure.server && !departure.disk)
        return false;
    for (const struct disk_report *disk = server->disks; disk < server->disks + server->disks_count;
         disk++)
        if (1 + disk->tier == tier && disk != departure.disk && disk_report_is_in_use(disk))
            return true;
    return server->disks_count == 0 || tier == TIER_ANY;
}

bool places_need(const struct census *census, const struct place_list *list, unsigned slots,
                 struct departure departure, struct shortfall *shortfall)
{
    SCOPED_ARENA(arena);
    struct offers before = new_offers(census, &arena), after = new_offers(census, &arena);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        for (unsigned tier = TIER_ANY; tier <= SERVER_TIERS_MAX; tier++) {
            if (!server_is_member(server) || !has_tier(server, tier))
                continue;
            uint32_t suited = find_suited(list, slots, 0, server, tier).places;
            before.hosts[server->host] |=
                tier_stays(server, tier, (struct departure){0}) ? suited : 0;
            after.hosts[server->host] |= tier_stays(server, tier, departure) ? suited : 0;
        }
    }
    uint32_t emptied = fill(before, slots) & ~fill(after, slots);
    if (emptied)
        *shortfall = describe(list, slots, after, emptied);
    return emptied != 0;
}
