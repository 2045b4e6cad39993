#include "common/base/units.h"

#include <glib.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

/* Leaves room to add a value to a clock or an offset. */
#define QUANTITY_MAX (UINT64_C(1) << 62)

struct unit {
    const char *name;
    uint64_t factor;
    const char *aliases; /* "|a|b|", in lower case */
};

#define KIB UINT64_C(1024)
#define KB UINT64_C(1000)

enum {
    BINARY_UNITS = 6
}; /* the first rows of size_units, which are the ones printed */

// clang-format off
static const struct unit size_units[] = {
    {"B", 1, "||byte|bytes|"},
    {"KiB", KIB, "|k|ki|"},
    {"MiB", KIB << 10, "|m|mi|"},
    {"GiB", KIB << 20, "|g|gi|"},
    {"TiB", KIB << 30, "|t|ti|"},
    {"PiB", KIB << 40, "|p|pi|"},
    {"kB", KB, ""},
    {"MB", KB * KB, ""},
    {"GB", KB * KB * KB, ""},
    {"TB", KB * KB * KB * KB, ""},
    {"PB", KB * KB * KB * KB * KB, ""},
};

static const struct unit duration_units[] = {
    {"ms", 1, "|msec|"},
    {"s", 1000, "|sec|secs|second|seconds|"},
    {"m", 60000, "|min|mins|minute|minutes|"},
    {"h", 3600000, "|hr|hour|hours|"},
    {"d", 86400000, "|day|days|"},
    {"w", 604800000, "|week|weeks|"},
};
// clang-format on

static const struct unit *find_unit(const struct unit *units, size_t count, const char *name,
                                    size_t length)
{
    g_autofree char *lower = g_ascii_strdown(name, (gssize)length);
    g_autofree char *alias = g_strconcat("|", lower, "|", NULL);
    for (size_t i = 0; i < count; i++)
        if (g_ascii_strcasecmp(units[i].name, lower) == 0 || strstr(units[i].aliases, alias))
            return &units[i];
    return NULL;
}

/* Reads one number and its unit at `*cursor`, and adds it to `*total`. -ERANGE if that is too
 * large, -EDOM if it is not zero and yet less than the smallest unit. */
static int add_term(const char **cursor, const struct unit *units, size_t count, uint64_t *total)
{
    const char *at = *cursor;
    if (!g_ascii_isdigit(at[*at == '.']))
        return -EINVAL;
    uint64_t whole = 0;
    for (; g_ascii_isdigit(*at); at++) {
        if (whole > QUANTITY_MAX / 10)
            return -ERANGE;
        whole = whole * 10 + (uint64_t)(*at - '0');
    }
    double fraction = 0;
    if (*at == '.') {
        double place = 1;
        for (at++; g_ascii_isdigit(*at); at++) {
            place /= 10;
            fraction += place * (*at - '0');
        }
    }
    at += strspn(at, " \t");
    const char *name = at;
    while (g_ascii_isalpha(*at))
        at++;
    const struct unit *unit = find_unit(units, count, name, (size_t)(at - name));
    if (!unit)
        return -EINVAL;
    if (whole > QUANTITY_MAX / unit->factor)
        return -ERANGE;
    double part = fraction * (double)unit->factor;
    if (fraction > 0 && (unit->factor == 1 || (whole == 0 && part < 0.999)))
        return -EDOM;
    *total += whole * unit->factor + (uint64_t)(part + 0.5);
    *cursor = at + strspn(at, " \t");
    return *total > QUANTITY_MAX ? -ERANGE : 0;
}

static int refuse(int code, const char *text, const char *expected, struct error *error)
{
    if (code == -ERANGE)
        return error_set(error, -EINVAL, "\"%.64s\" is too large", text);
    return error_set(error, -EINVAL, "\"%.64s\" is not %s", text, expected);
}

int units_parse_number(const char *text, uint64_t *number, struct error *error)
{
    static const struct unit none = {"", 1, ""};
    const char *cursor = text;
    uint64_t total = 0;
    int code = strchr(text, '.') ? -EINVAL : add_term(&cursor, &none, 1, &total);
    if (code < 0 || *cursor)
        return refuse(code, text, "a whole number, 0 or more", error);
    *number = total;
    return 0;
}

int units_parse_size(const char *text, uint64_t *bytes, struct error *error)
{
    const char *cursor = text;
    uint64_t total = 0;
    int code = add_term(&cursor, size_units, G_N_ELEMENTS(size_units), &total);
    if (code < 0 || *cursor)
        return refuse(code, text, "a size such as 4096, 512KiB, 64MiB or 1.5GiB", error);
    *bytes = total;
    return 0;
}

int units_parse_duration(const char *text, uint64_t *ms, struct error *error)
{
    uint64_t total = 0;
    if (units_parse_number(text, &total, NULL) == 0) {
        if (total > 0)
            return error_set(error, -EINVAL,
                             "\"%.64s\" has no unit; write %" PRIu64 "s for seconds, or use ms, m, "
                             "h or d",
                             text, total);
    } else {
        const char *cursor = text;
        do {
            int code = add_term(&cursor, duration_units, G_N_ELEMENTS(duration_units), &total);
            if (code == -EDOM)
                return refuse(code, text, "a whole number of milliseconds", error);
            if (code < 0)
                return refuse(code, text, "a time such as 500ms, 2s, 10m, 1h30m or 30d", error);
        } while (*cursor);
    }
    *ms = total;
    return 0;
}

static struct units_text exact_text(uint64_t value, const struct unit *largest)
{
    struct units_text result = {"0"};
    while (value % largest->factor != 0)
        largest--;
    if (value > 0)
        snprintf(result.text, sizeof result.text, "%" PRIu64 "%s", value / largest->factor,
                 largest->name);
    return result;
}

struct units_text units_size_text(uint64_t bytes)
{
    return exact_text(bytes, &size_units[BINARY_UNITS - 1]);
}

struct units_text units_duration_text(uint64_t ms)
{
    return exact_text(ms, find_unit(duration_units, G_N_ELEMENTS(duration_units), "d", 1));
}

struct units_text units_size_rounded(uint64_t bytes)
{
    const struct unit *unit = &size_units[BINARY_UNITS - 1];
    while (unit > size_units && bytes < unit->factor)
        unit--;
    struct units_text result;
    snprintf(result.text, sizeof result.text, "%.*f %s", unit->factor > 1,
             (double)bytes / (double)unit->factor, unit->name);
    return result;
}
