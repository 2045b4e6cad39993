#include "common/wire/policy_words.h"

#include <string.h>

#include "common/base/units.h"

#define DAY_MS (UINT64_C(24) * 3600 * 1000)

struct edit {
    struct policy_spec *spec;
    struct arena *arena;
    struct error *error;
};

static const char *value_of(const char *word)
{
    return strchr(word, '=') + 1;
}

static int set_redundancy(const struct edit *edit, const char *word)
{
    uint32_t redundancy = 0;
    int code = policy_parse(word, &redundancy, edit->error);
    if (code == 0)
        edit->spec->bits = (edit->spec->bits & ~(uint32_t)POLICY_REDUNDANCY) | redundancy;
    return code;
}

static int set_compression(const struct edit *edit, const char *word)
{
    if (strcmp(value_of(word), "zstd") == 0)
        edit->spec->bits |= POLICY_COMPRESS;
    else if (strcmp(value_of(word), "none") == 0)
        edit->spec->bits &= ~(uint32_t)POLICY_COMPRESS;
    else
        return error_set(edit->error, -EINVAL, "compress= takes zstd or none, not \"%.64s\"",
                         value_of(word));
    return 0;
}

static int set_places(const struct edit *edit, const char *word)
{
    struct place_names names;
    if (!*value_of(word))
        return error_set(edit->error, -EINVAL, "on= takes places, such as ssd, @east or any");
    int code = places_parse(value_of(word), edit->arena, &names, edit->error);
    if (code < 0)
        return code;
    struct policy_row *row = &edit->spec->row;
    row->places = "";
    for (unsigned i = 0; i < names.count; i++)
        row->places = arena_printf(edit->arena, "%s%s%s", row->places, i ? "," : "",
                                   places_format_one(names.items[i], edit->arena));
    if (!names.have_zones)
        row->lag_ms = 0;
    return 0;
}

static int parse_time(const char *word, uint64_t *ms, struct error *error)
{
    int code = units_parse_duration(value_of(word), ms, error);
    if (code == 0 && strchr(value_of(word), 'M'))
        code = error_set(error, -EINVAL, "write 30d for a month, or 1m for a minute");
    if (code == 0 && *ms != 0 && (*ms < 1000 || *ms > 3650 * DAY_MS))
        code = error_set(error, -EINVAL, "the time is from 1s to 3650d");
    return code < 0 ? error_wrap(error, code, "%.64s", word) : 0;
}

static int set_lag(const struct edit *edit, const char *word)
{
    return parse_time(word, &edit->spec->row.lag_ms, edit->error);
}

/* They are applied in this order, whichever they were written in. */
static const struct aspect {
    const char *prefixes[2];
    int (*set)(const struct edit *edit, const char *word);
    bool ages; /* it may follow after= */
} ASPECTS[] = {
    {{"copies=", "ec="}, set_redundancy, true},
    {{"compress="}, set_compression, true},
    {{"on="}, set_places, true},
    {{"lag="}, set_lag, false},
};

/* The words on one side of after=, by aspect. */
struct clause {
    const char *words[G_N_ELEMENTS(ASPECTS)];
};

static int add_word(struct clause *clause, const char *word, bool later, struct error *error)
{
    for (size_t i = 0; i < G_N_ELEMENTS(ASPECTS); i++) {
        const struct aspect *aspect = &ASPECTS[i];
        if (!g_str_has_prefix(word, aspect->prefixes[0]) &&
            !(aspect->prefixes[1] && g_str_has_prefix(word, aspect->prefixes[1])))
            continue;
        if (clause->words[i])
            return error_set(error, -EINVAL, "give only one of %.64s and %.64s", clause->words[i],
                             word);
        if (later && !aspect->ages)
            return error_set(error, -EINVAL, "%.64s must come before after=", word);
        clause->words[i] = word;
        return 0;
    }
    return error_set(
        error, -EINVAL,
        "\"%.64s\" is not a policy such as copies=3, ec=6+3, compress=zstd, on=ssd or after=30d",
        word);
}

static int apply_clause(const struct edit *edit, const struct clause *clause)
{
    int code = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(ASPECTS) && code == 0; i++)
        if (clause->words[i])
            code = ASPECTS[i].set(edit, clause->words[i]);
    return code;
}

/* With no words behind it, only the time changes. */
static int set_age(const struct edit *edit, const char *word, const struct clause *clause)
{
    struct policy_row *row = &edit->spec->row;
    g_autoptr(GString) later = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(ASPECTS); i++)
        if (clause->words[i])
            g_string_append_printf(later, "%s%s", later->len ? " " : "", clause->words[i]);
    if (strcmp(value_of(word), "never") == 0) {
        row->after_ms = 0;
        row->later = "";
        return later->len ? error_set(edit->error, -EINVAL, "nothing may follow after=never") : 0;
    }
    int code = parse_time(word, &row->after_ms, edit->error);
    if (code == 0 && row->after_ms == 0)
        return error_set(edit->error, -EINVAL, "after= takes a time of 1s or more, or never");
    if (later->len)
        row->later = arena_text(edit->arena, later->str);
    const struct edit trial = {&(struct policy_spec){0}, edit->arena, edit->error};
    return code ? code : apply_clause(&trial, clause);
}

int policy_words_apply(const char *text, struct policy_spec *spec, struct arena *arena,
                       struct error *error)
{
    g_auto(GStrv) words = g_strsplit_set(text, " \t\n", 0);
    struct clause now = {0}, later = {0};
    const char *after = NULL;
    bool any = false;
    int code = 0;
    for (char **word = words; *word && code == 0; word++) {
        if (!**word)
            continue;
        any = true;
        if (!g_str_has_prefix(*word, "after="))
            code = add_word(after ? &later : &now, *word, after != NULL, error);
        else if (after)
            code = error_set(error, -EINVAL, "a policy has only one after=");
        else
            after = *word;
    }
    const struct edit edit = {spec, arena, error};
    if (code == 0)
        code = any ? apply_clause(&edit, &now) : add_word(&now, "", false, error);
    return code == 0 && after ? set_age(&edit, after, &later) : code;
}

struct policy_spec policy_words_cold(const struct policy_spec *spec, struct arena *arena)
{
    const struct policy_row *row = &spec->row;
    struct policy_spec cold = {
        spec->bits, {.places = row->places, .lag_ms = row->lag_ms, .aged_ms = row->after_ms}};
    if (row->later)
        policy_words_apply(row->later, &cold, arena, NULL);
    return cold;
}

static int check_spread(const struct policy_spec *spec, struct error *error)
{
    SCOPED_ARENA(arena);
    struct place_names names;
    if (!policy_is_coded(spec->bits) || places_parse(spec->row.places, &arena, &names, NULL) < 0)
        return 0;
    unsigned fragments = policy_fragments(spec->bits), parity = policy_parity(spec->bits);
    for (unsigned i = 0; i < names.count; i++) {
        const char *zone = names.items[i].zone;
        unsigned held = 0;
        for (unsigned slot = 0; *zone && slot < fragments; slot++)
            held += strcmp(names.items[slot % names.count].zone, zone) == 0;
        if (held > parity && held < fragments)
            return error_set(error, -EDOM,
                             "losing the zone %s would lose data: it gets %u of the %u fragments, "
                             "and only %u may be lost",
                             zone, held, fragments, parity);
    }
    return 0;
}

int policy_words_check_spread(const struct policy_spec *spec, struct error *error)
{
    SCOPED_ARENA(arena);
    const struct policy_spec cold = policy_words_cold(spec, &arena);
    int code = check_spread(spec, error);
    return code < 0 ? code : check_spread(&cold, error);
}

static int check_places(const struct policy_spec *spec, uint64_t default_copies,
                        struct error *error)
{
    SCOPED_ARENA(arena);
    struct place_names names;
    unsigned hosts = policy_hosts(spec->bits, default_copies);
    int code = places_parse(spec->row.places, &arena, &names, error);
    if (code == 0 && names.count > 0 && hosts % names.count != 0)
        return error_set(error, -EINVAL,
                         "on=%.64s names %u places, and %s has %u to fill: name one for all, or "
                         "one for each",
                         spec->row.places, names.count,
                         policy_format(spec->bits, default_copies).text, hosts);
    if (code == 0 && spec->row.lag_ms > 0 && !names.have_zones)
        return error_set(error, -EINVAL, "lag= needs zones, as in on=@east,@east,@west");
    return code;
}

int policy_words_check(const struct policy_spec *spec, uint64_t default_copies, struct error *error)
{
    SCOPED_ARENA(arena);
    int code = check_places(spec, default_copies, error);
    if (code < 0 || spec->row.after_ms == 0)
        return code;
    if (!spec->row.later || !*spec->row.later)
        return error_set(error, -EINVAL,
                         "after= must be followed by what changes then, as in after=30d on=hdd");
    const struct policy_spec cold = policy_words_cold(spec, &arena);
    code = check_places(&cold, default_copies, error);
    return code < 0
               ? error_wrap(error, code, "after=%s", units_duration_text(spec->row.after_ms).text)
               : 0;
}

const char *policy_words_format(const struct policy_spec *spec, uint64_t default_copies,
                                struct arena *arena)
{
    const struct policy_row *row = &spec->row;
    g_autoptr(GString) text = g_string_new(policy_format(spec->bits, default_copies).text);
    if (policy_compresses(spec->bits))
        g_string_append(text, " compress=zstd");
    if (row->places && *row->places)
        g_string_append_printf(text, " on=%s", row->places);
    if (row->lag_ms)
        g_string_append_printf(text, " lag=%s", units_duration_text(row->lag_ms).text);
    if (row->after_ms)
        g_string_append_printf(text, " after=%s %s", units_duration_text(row->after_ms).text,
                               row->later);
    return arena_text(arena, text->str);
}
