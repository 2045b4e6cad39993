#include "tests/simulator/world/knobs.h"

#include <fnmatch.h>
#include <inttypes.h>
#include <string.h>

#include "common/base/units.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/trace.h"

struct override {
    char *pattern;
    const char *value;
    bool used;
};

static struct {
    uint64_t seed;
    GSList *overrides; /* the latest first */
    GTree *drawn;      /* name -> value */
} knobs;

void knobs_seed(uint64_t seed)
{
    knobs.seed = dice_mix(seed);
    knobs.drawn = g_tree_new((GCompareFunc)strcmp);
}

bool knobs_set(const char *assignment)
{
    const char *equals = strchr(assignment, '=');
    if (!equals)
        return false;
    struct override given = {g_strndup(assignment, equals - assignment), equals + 1, false};
    knobs.overrides = g_slist_prepend(knobs.overrides, g_memdup2(&given, sizeof given));
    return true;
}

const char *knobs_unused(void)
{
    for (GSList *link = knobs.overrides; link; link = link->next)
        if (!((struct override *)link->data)->used)
            return ((struct override *)link->data)->pattern;
    return NULL;
}

char *knobs_describe(void)
{
    GString *text = g_string_new(NULL);
    for (GTreeNode *at = g_tree_node_first(knobs.drawn); at; at = g_tree_node_next(at))
        if (strcmp(g_tree_node_value(at), "off") != 0)
            g_string_append_printf(text, " %s=%s", (char *)g_tree_node_key(at),
                                   (char *)g_tree_node_value(at));
    return g_string_free(text, false);
}

const char *knob(const char *name, const char *choices)
{
    const char *value = g_tree_lookup(knobs.drawn, name);
    if (value)
        return value;
    for (GSList *link = knobs.overrides; link; link = link->next) {
        struct override *override = link->data;
        if (fnmatch(override->pattern, name, 0) == 0) {
            override->used = true;
            value = value ? value : override->value;
        }
    }
    g_auto(GStrv) all = g_strsplit(value ? value : choices, "|", 0);
    if (!all[0])
        run_fail("usage", "%s needs a value", name);
    char *drawn = g_strdup(all[dice_mix(knobs.seed + g_str_hash(name)) % g_strv_length(all)]);
    g_tree_insert(knobs.drawn, g_strdup(name), drawn);
    return drawn;
}

const char *knob_word(const char *name, const char *choices)
{
    const char *value = knob(name, choices);
    g_auto(GStrv) all = g_strsplit(choices, "|", 0);
    REQUIRE(g_strv_contains((const char *const *)all, value), "usage",
            "%s is one of %s in this run, and not %s", name, choices, value);
    return value;
}

bool knob_is_on(const char *name, const char *choices)
{
    const char *value = knob(name, choices);
    REQUIRE(!strcmp(value, "on") || !strcmp(value, "off"), "usage", "%s is on or off", name);
    return strcmp(value, "on") == 0;
}

uint64_t knob_number(const char *name, const char *choices)
{
    uint64_t number = 0;
    struct error error;
    REQUIRE(units_parse_size(knob(name, choices), &number, &error) == 0, "usage", "%s: %s", name,
            error.message);
    return number;
}

uint64_t knob_at_least(const char *name, const char *choices, uint64_t least)
{
    uint64_t number = knob_number(name, choices);
    REQUIRE(number >= least, "usage", "%s must be at least %" PRIu64, name, least);
    return number;
}

uint64_t knob_duration(const char *name, const char *choices)
{
    uint64_t ms = 0;
    struct error error;
    REQUIRE(units_parse_duration(knob(name, choices), &ms, &error) == 0, "usage", "%s: %s", name,
            error.message);
    return ms * MS;
}
