/* One option's value: from text into its field, and back. */
#include <glib.h>
#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "common/base/options_internal.h"
#include "common/base/units.h"

static const size_t field_sizes[] = {
    [OPTION_BOOL] = sizeof(bool),
    [OPTION_NUMBER] = sizeof(uint64_t),
    [OPTION_SIZE] = sizeof(uint64_t),
    [OPTION_DURATION] = sizeof(uint64_t),
    [OPTION_REAL] = sizeof(double),
    [OPTION_TEXT] = sizeof(const char *),
    [OPTION_TEXTS] = sizeof(struct option_texts),
    [OPTION_CHOICE] = sizeof(unsigned),
};

/* The place of `word` in "a|b|c", or -1. */
static int choice_index(const char *choices, const char *word)
{
    g_auto(GStrv) words = g_strsplit(choices, "|", 0);
    for (int i = 0; words[i]; i++)
        if (g_ascii_strcasecmp(words[i], word) == 0)
            return i;
    return -1;
}

static int set_bool(const char *text, bool *field, struct error *error)
{
    int index = choice_index("false|true|no|yes|off|on|0|1", text);
    if (index < 0)
        return error_set(error, -EINVAL, "\"%.64s\" is neither true nor false", text);
    *field = index % 2;
    return 0;
}

static int set_choice(const struct option_spec *spec, const char *text, unsigned *field,
                      struct error *error)
{
    int index = choice_index(spec->choices, text);
    if (index < 0)
        return error_set(error, -EINVAL, "\"%.64s\" is not one of %s", text, spec->choices);
    *field = (unsigned)index;
    return 0;
}

static struct units_text quantity_text(const struct option_spec *spec, uint64_t value)
{
    if (spec->kind == OPTION_SIZE)
        return units_size_text(value);
    if (spec->kind == OPTION_DURATION)
        return units_duration_text(value);
    struct units_text result;
    g_snprintf(result.text, sizeof result.text, "%" PRIu64, value);
    return result;
}

static int refuse_range(const struct option_spec *spec, const char *text, struct error *error)
{
    struct units_text min = quantity_text(spec, spec->min);
    struct units_text max = quantity_text(spec, spec->max);
    if (spec->max == 0)
        return error_set(error, -EINVAL, "%.64s is out of range: the least is %s", text, min.text);
    return error_set(error, -EINVAL, "%.64s is out of range: it must be from %s to %s", text,
                     min.text, max.text);
}

static int set_quantity(const struct option_spec *spec, const char *text, uint64_t *field,
                        struct error *error)
{
    uint64_t value = 0;
    int code = spec->kind == OPTION_SIZE       ? units_parse_size(text, &value, error)
               : spec->kind == OPTION_DURATION ? units_parse_duration(text, &value, error)
                                               : units_parse_number(text, &value, error);
    if (code < 0)
        return code;
    if (value < spec->min || (spec->max > 0 && value > spec->max))
        return refuse_range(spec, text, error);
    *field = value;
    return 0;
}

static int set_real(const struct option_spec *spec, const char *text, double *field,
                    struct error *error)
{
    char *end;
    double value = g_ascii_strtod(text, &end);
    if (end == text || *end || !isfinite(value))
        return error_set(error, -EINVAL, "\"%.64s\" is not a number such as 0.25", text);
    if (value < (double)spec->min || (spec->max > 0 && value > (double)spec->max))
        return refuse_range(spec, text, error);
    *field = value;
    return 0;
}

int option_value_set(const struct option_spec *spec, const char *text, struct arena *arena,
                     void *settings, struct error *error)
{
    void *field = (char *)settings + spec->offset;
    g_autofree char *trimmed = g_strstrip(g_strdup(text));
    switch (spec->kind) {
    case OPTION_BOOL:
        return set_bool(trimmed, field, error);
    case OPTION_CHOICE:
        return set_choice(spec, trimmed, field, error);
    case OPTION_NUMBER:
    case OPTION_SIZE:
    case OPTION_DURATION:
        return set_quantity(spec, trimmed, field, error);
    case OPTION_REAL:
        return set_real(spec, trimmed, field, error);
    case OPTION_TEXT:
        *(const char **)field = arena_text(arena, text);
        break;
    case OPTION_TEXTS:
        *ARENA_PUSH(arena, ((struct option_texts *)field)->items) = arena_text(arena, text);
        break;
    }
    return 0;
}

void option_value_clear(const struct option_spec *spec, void *settings)
{
    memset((char *)settings + spec->offset, 0, field_sizes[spec->kind]);
}

bool option_value_is_missing(const struct option_spec *spec, const void *settings)
{
    const void *field = (const char *)settings + spec->offset;
    if (spec->kind == OPTION_TEXT) {
        const char *text = *(const char *const *)field;
        return !text || !*text;
    }
    if (spec->kind == OPTION_TEXTS) {
        const struct option_texts *texts = field;
        for (size_t i = 0; i < texts->items_count; i++)
            if (!*texts->items[i])
                return true;
        return texts->items_count == 0;
    }
    static const char zeros[sizeof(uint64_t)];
    return memcmp(field, zeros, field_sizes[spec->kind]) == 0;
}

/* What cannot be seen is escaped, since reading a file takes it for an editor's litter. */
static void append_quoted(GString *out, const char *text)
{
    g_string_append_c(out, '"');
    while (*text) {
        gunichar character = g_utf8_get_char_validated(text, -1);
        if (!g_unichar_validate(character)) {
            g_string_append_c(out, *text++);
            continue;
        }
        if (character == '"' || character == '\\')
            g_string_append_printf(out, "\\%c", *text);
        else if (character == ' ' ||
                 (g_unichar_isgraph(character) && !g_unichar_isspace(character)))
            g_string_append_unichar(out, character);
        else
            g_string_append_printf(out, character <= 0xff ? "\\x%02x" : "\\U%08x", character);
        text = g_utf8_next_char(text);
    }
    g_string_append_c(out, '"');
}

const char *option_value_text(const struct option_spec *spec, const void *settings,
                              struct arena *arena)
{
    const void *field = (const char *)settings + spec->offset;
    g_autoptr(GString) out = g_string_new(NULL);
    switch (spec->kind) {
    case OPTION_BOOL:
        return *(const bool *)field ? "true" : "false";
    case OPTION_CHOICE: {
        g_auto(GStrv) words = g_strsplit(spec->choices, "|", 0);
        return arena_text(arena, words[*(const unsigned *)field]);
    }
    case OPTION_NUMBER:
    case OPTION_SIZE:
    case OPTION_DURATION:
        return arena_text(arena, quantity_text(spec, *(const uint64_t *)field).text);
    case OPTION_REAL:
        return arena_printf(arena, "%.15g", *(const double *)field);
    case OPTION_TEXT:
        if (!*(const char *const *)field)
            return NULL;
        append_quoted(out, *(const char *const *)field);
        break;
    case OPTION_TEXTS: {
        const struct option_texts *texts = field;
        g_string_append_c(out, '[');
        for (size_t i = 0; i < texts->items_count; i++) {
            g_string_append(out, i > 0 ? ", " : "");
            append_quoted(out, texts->items[i]);
        }
        g_string_append_c(out, ']');
        break;
    }
    }
    return arena_text(arena, out->str);
}
