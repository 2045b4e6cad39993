/* What the options say to people: --help, --print-config and "did you mean". */
#include <glib.h>
#include <stdio.h>
#include <string.h>

#include "common/base/options_internal.h"

enum {
    HELP_COLUMN = 30,
    HELP_WIDTH = 100,
    SUGGEST_LENGTH_MAX = 64
};

const char *option_spelling(const char *prefix, const char *name, struct arena *arena)
{
    char *spelling = arena_printf(arena, "%s%s", prefix, name);
    return strcmp(prefix, "--") == 0 ? g_strdelimit(spelling, "_", '-') : spelling;
}

static bool same_letter(char a, char b)
{
    return g_ascii_tolower(a) == g_ascii_tolower(b) || (strchr("-_", a) && strchr("-_", b));
}

/* Insertions, deletions, substitutions and swaps of neighbours. */
static size_t edit_distance(const char *a, size_t a_length, const char *b, size_t b_length)
{
    size_t cost[SUGGEST_LENGTH_MAX + 1][SUGGEST_LENGTH_MAX + 1] = {0};
    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            size_t best = cost[i - 1][j - 1] + !same_letter(a[i - 1], b[j - 1]);
            best = MIN(best, MIN(cost[i - 1][j], cost[i][j - 1]) + 1);
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = MIN(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[a_length][b_length];
}

const char *options_suggest(const char *typed, const char *const *names, size_t count,
                            const char *prefix, struct arena *arena)
{
    size_t length = strlen(typed);
    size_t allowed = length <= 4 ? 1 : length <= 10 ? 2 : 3;
    size_t least = allowed + 1;
    const char *nearest = NULL;
    for (size_t i = 0; i < count && length <= SUGGEST_LENGTH_MAX; i++) {
        size_t distance =
            edit_distance(typed, length, names[i], strnlen(names[i], SUGGEST_LENGTH_MAX));
        if (length >= 4 && g_str_has_prefix(names[i], typed))
            distance = MIN(distance, allowed);
        if (distance < least) {
            least = distance;
            nearest = names[i];
        }
    }
    if (!nearest)
        return "";
    return arena_printf(arena, "; did you mean %s?", option_spelling(prefix, nearest, arena));
}

const char *options_suggest_row(const struct option_table *table, const char *typed,
                                const char *prefix, struct arena *arena)
{
    const char **names = ARENA_NEW(arena, const char *, table->option_count + 3);
    size_t count = 0;
    for (; count < table->option_count; count++)
        names[count] = table->options[count].name;
    if (strcmp(prefix, "--") == 0) {
        names[count++] = "help";
        names[count++] = "version";
        if (table->configurable)
            names[count++] = "config";
    }
    return options_suggest(typed, names, count, prefix, arena);
}

static void print_row(const char *left, const char *help)
{
    size_t column = strlen(left) + 2;
    printf("  %s", left);
    g_auto(GStrv) words = g_strsplit(help, " ", 0);
    for (size_t i = 0; words[i]; i++) {
        size_t length = strlen(words[i]);
        if (i == 0 ? column >= HELP_COLUMN : column + 1 + length > HELP_WIDTH) {
            putchar('\n');
            column = 0;
        }
        size_t start = MAX(column, HELP_COLUMN) + 1;
        printf("%*s%s", (int)(start - column), "", words[i]);
        column = start + length;
    }
    putchar('\n');
}

static const char *value_name(const struct option_spec *spec)
{
    static const char *const names[] = {
        [OPTION_NUMBER] = "N", [OPTION_SIZE] = "SIZE", [OPTION_DURATION] = "TIME",
        [OPTION_REAL] = "X",   [OPTION_TEXT] = "TEXT", [OPTION_TEXTS] = "TEXT",
    };
    if (spec->value)
        return spec->value;
    return spec->kind == OPTION_CHOICE ? spec->choices : names[spec->kind];
}

/* One line of --help for each row, wrapped; `prefix` is "--" for flags, or "" for KEY=VALUE. */
static void options_print_rows(const struct option_table *table, const char *prefix)
{
    SCOPED_ARENA(arena);
    for (size_t i = 0; i < table->option_count; i++) {
        const struct option_spec *spec = &table->options[i];
        const char *left = option_spelling(prefix, spec->name, &arena);
        const char *help = spec->help ? spec->help : "";
        if (spec->live)
            help = arena_printf(&arena, "%s; reloadable", help);
        if (spec->letter)
            left = arena_printf(&arena, "-%c, %s", spec->letter, left);
        if (spec->kind != OPTION_BOOL)
            left = arena_printf(&arena, "%s%c%s", left, *prefix ? ' ' : '=', value_name(spec));
        if (spec->required)
            help = arena_printf(&arena, "%s (required)", help);
        else if (spec->fallback && *spec->fallback && strcmp(spec->fallback, "false") != 0)
            help = arena_printf(&arena, "%s (default %s)", help, spec->fallback);
        print_row(left, help);
    }
}

void options_print_help(const struct option_table *table)
{
    printf("Usage: %s %s\n", table->program, table->usage ? table->usage : "[OPTION]...");
    if (table->summary)
        printf("\n%s\n", table->summary);
    printf("\nOptions:\n");
    options_print_rows(table, "--");
    if (table->configurable) {
        print_row("--config FILE", "read options from this YAML file");
        print_row("--print-config", "check the options, print them all as YAML and exit");
    }
    print_row("-h, --help", "show this help");
    print_row("--version", "show the version");
    if (table->configurable)
        printf("\nAn option --some-name is also the variable GFSFS_SOME_NAME and the YAML key "
               "some_name.\nA flag beats a variable, which beats the file.\n");
    if (table->example)
        printf("\nExample:\n  %s\n", table->example);
}

void options_print_config(const struct option_table *table, const void *settings)
{
    SCOPED_ARENA(arena);
    for (size_t i = 0; i < table->option_count; i++) {
        const char *text = option_value_text(&table->options[i], settings, &arena);
        printf("%s: %s\n", table->options[i].name, text ? text : "null");
    }
}
