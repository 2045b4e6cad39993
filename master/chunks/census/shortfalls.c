#include "master/chunks/census/shortfalls.h"

#include "master/chunks/census/space.h"

/* Those that are written off are down, and may yet return. */
static bool is_known(const struct census *census, const struct server *server, unsigned tier)
{
    (void)census, (void)tier;
    return server->state != SERVER_FORGOTTEN && !server->draining;
}

static bool is_member(const struct census *census, const struct server *server, unsigned tier)
{
    (void)census, (void)tier;
    return server_is_member(server);
}

static bool is_up(const struct census *census, const struct server *server, unsigned tier)
{
    (void)census;
    return server_takes_copies(server) && server->tiers[tier].total_bytes > 0;
}

static bool has_room(const struct census *census, const struct server *server, unsigned tier)
{
    return is_up(census, server, tier) && space_tier_has_room(census, server, tier);
}

/* `tense` is "has" or "would have". */
static int refuse(const struct place_list *list, struct shortfall shortfall, const char *tense,
                  struct error *error)
{
    SCOPED_ARENA(arena);
    const struct place_name *name = &list->names.items[shortfall.place];
    const char *kind = arena_printf(&arena, "%s%s%s%s", *name->label ? " with the label " : "",
                                    name->label, *name->zone ? " in the zone " : "", name->zone);
    if (shortfall.hosts >= shortfall.needed)
        return error_set(error, -EINVAL,
                         "on=%s needs a host for each place, and the hosts%s are needed for others",
                         list->text, kind);
    return error_set(error, -EINVAL, "on=%s needs %u host%s%s, and the cluster %s %u", list->text,
                     shortfall.needed, shortfall.needed == 1 ? "" : "s", kind, tense,
                     shortfall.hosts);
}

int shortfalls_check(struct census *census, uint32_t policy, const struct policy_row *row,
                     struct error *error)
{
    unsigned hosts = space_count_hosts(census, NULL);
    if (policy_hosts(policy, 0) > hosts)
        return error_set(error, -EINVAL,
                         "%s needs %u hosts, and the cluster has %u: add chunkservers on more "
                         "hosts, or choose a narrower policy",
                         policy_format(policy, 0).text, policy_hosts(policy, 0), hosts);
    struct place_list list = {0};
    struct shortfall shortfall;
    place_list_init(census, &list, row);
    int code = places_fall_short(census, &list, policy_hosts(policy, census->settings.copies),
                                 is_member, &shortfall)
                   ? refuse(&list, shortfall, "has", error)
                   : 0;
    arena_free(&list.arena);
    return code;
}

int shortfalls_check_departure(const struct census *census, struct departure departure,
                               struct error *error)
{
    struct shortfall shortfall;
    for (guint i = 0; i < census->place_lists->len; i++) {
        const struct place_list *list = census->place_lists->pdata[i];
        if (!list || list->bytes == 0)
            continue;
        for (unsigned slots = 1; slots <= FRAGMENTS_MAX && list->names.count > 0; slots++)
            if (list->bytes_by_slots[slots] > 0 &&
                places_need(census, list, slots, departure, &shortfall))
                return refuse(list, shortfall, "would have", error);
        const struct place_list *cold = places_named_by(census, list->cold);
        if (cold && places_need(census, cold, policy_hosts(list->cold, census->settings.copies),
                                departure, &shortfall))
            return refuse(cold, shortfall, "would have", error);
    }
    return 0;
}

bool shortfalls_explain(const struct census *census, uint32_t policy, struct error *reason)
{
    SCOPED_ARENA(arena);
    const struct place_list *list = places_named_by(census, policy);
    unsigned slots = policy_hosts(policy, census->settings.copies);
    struct shortfall shortfall;
    if (!list || !places_fall_short(census, list, slots, has_room, &shortfall))
        return false;
    if (places_fall_short(census, list, slots, is_known, &shortfall)) {
        refuse(list, shortfall, "has", reason);
        return true;
    }
    bool down = places_fall_short(census, list, slots, is_up, &shortfall);
    error_set(reason, -ENOSPC, "%s is %s: it needs %u host%s, and %u %s",
              places_format_one(list->names.items[shortfall.place], &arena), down ? "down" : "full",
              shortfall.needed, shortfall.needed == 1 ? "" : "s", shortfall.hosts,
              down ? "can be reached" : "can take more");
    return true;
}
