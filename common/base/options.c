/* The command line and the environment, and the order in which the sources of options count. */
#include "common/base/options.h"

#include <glib.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/base/options_internal.h"

struct flag {
    const struct option_spec *spec;
    const char *value;
};

/* The whole line is read before any value is stored, because --config may come last. */
struct command_line {
    const struct option_table *table;
    struct arena *arena;
    char **next, **end;
    struct flag *flags;
    size_t flags_count;
    const char *config;
    bool print_config;
};

const struct option_spec *options_find(const struct option_table *table, const char *name)
{
    g_autofree char *key = g_strdelimit(g_strdup(name), "-", '_');
    for (size_t i = 0; i < table->option_count; i++)
        if (strcmp(table->options[i].name, key) == 0)
            return &table->options[i];
    return NULL;
}

void options_set_defaults(const struct option_table *table, struct arena *arena, void *settings)
{
    for (size_t i = 0; i < table->option_count; i++) {
        const struct option_spec *spec = &table->options[i];
        option_value_clear(spec, settings);
        if (spec->fallback)
            INVARIANT(option_value_set(spec, spec->fallback, arena, settings, NULL) == 0);
    }
}

int options_set(const struct option_table *table, const char *name, const char *value,
                struct arena *arena, void *settings, struct error *error)
{
    const struct option_spec *spec = options_find(table, name);
    if (!spec)
        return error_set(error, -ENOENT, "unknown option \"%.64s\"%s", name,
                         options_suggest_row(table, name, "", arena));
    if (!value && spec->kind != OPTION_BOOL)
        return error_set(error, -EINVAL, "%s needs a value", spec->name);
    int code = option_value_set(spec, value ? value : "true", arena, settings, error);
    return code < 0 ? error_wrap(error, code, "%s", spec->name) : 0;
}

/* Another flag is never taken for a value: `--data --listen X` has lost its folder. */
static int take_value(struct command_line *line, const char *flag, const char **value,
                      struct error *error)
{
    if (*value)
        return 0;
    if (line->next == line->end || g_str_has_prefix(*line->next, "--"))
        return error_set(error, -EINVAL, "%s needs a value", flag);
    *value = *line->next++;
    return 0;
}

static int add_flag(struct command_line *line, const struct option_spec *spec, const char *value,
                    struct error *error)
{
    if (spec->kind == OPTION_BOOL && !value)
        value = "true";
    int code = take_value(line, option_spelling("--", spec->name, line->arena), &value, error);
    if (code == 0)
        *ARENA_PUSH(line->arena, line->flags) = (struct flag){spec, value};
    return code;
}

static int read_long_flag(struct command_line *line, const char *word, struct error *error)
{
    const struct option_table *table = line->table;
    char *name = arena_text(line->arena, word + 2);
    char *equals = strchr(name, '=');
    const char *value = equals ? equals + 1 : NULL;
    if (equals)
        *equals = '\0';

    const struct option_spec *spec = options_find(table, name);
    if (spec)
        return add_flag(line, spec, value, error);
    spec = !value && g_str_has_prefix(name, "no-") ? options_find(table, name + 3) : NULL;
    if (spec && spec->kind == OPTION_BOOL)
        return add_flag(line, spec, "false", error);
    if (table->configurable && strcmp(name, "config") == 0) {
        line->config = value;
        return take_value(line, "--config", &line->config, error);
    }
    if (table->configurable && strcmp(word, "--print-config") == 0) {
        line->print_config = true;
        return 0;
    }
    return error_set(error, -EINVAL, "unknown option --%.64s%s", name,
                     options_suggest_row(table, name, "--", line->arena));
}

static int read_short_flags(struct command_line *line, const char *word, struct error *error)
{
    const struct option_table *table = line->table;
    for (const char *letter = word + 1; *letter; letter++) {
        const struct option_spec *spec = NULL;
        for (size_t i = 0; i < table->option_count; i++)
            if (table->options[i].letter == *letter)
                spec = &table->options[i];
        if (!spec)
            return error_set(error, -EINVAL, "unknown option %.64s%s", word,
                             options_suggest_row(table, word + 1, "--", line->arena));
        if (spec->kind != OPTION_BOOL)
            return add_flag(line, spec, letter[1] ? letter + 1 : NULL, error);
        *ARENA_PUSH(line->arena, line->flags) = (struct flag){spec, "true"};
    }
    return 0;
}

/* Where no operands are taken, a list runs on: `--data /disk1 /disk2`. */
static int read_operand(struct command_line *line, const char *word, struct option_texts *operands,
                        struct error *error)
{
    if (operands) {
        *ARENA_PUSH(line->arena, operands->items) = word;
        return 0;
    }
    if (line->flags_count == 0 || line->flags[line->flags_count - 1].spec->kind != OPTION_TEXTS)
        return error_set(error, -EINVAL, "unexpected argument \"%.200s\"", word);
    return add_flag(line, line->flags[line->flags_count - 1].spec, word, error);
}

static int read_line(struct command_line *line, struct option_texts *operands, struct error *error)
{
    bool flags_ended = false;
    int code = 0;
    while (code == 0 && line->next < line->end) {
        const char *word = *line->next++;
        if (flags_ended || word[0] != '-' || !word[1]) {
            code = read_operand(line, word, operands, error);
        } else if (strcmp(word, "--") == 0) {
            flags_ended = true;
        } else if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0) {
            options_print_help(line->table);
            code = OPTIONS_DONE;
        } else if (strcmp(word, "--version") == 0) {
            const char *program = line->table->program;
            printf("%.*s " GFSFS_VERSION "\n", (int)strcspn(program, " "), program);
            code = OPTIONS_DONE;
        } else if (word[1] == '-') {
            code = read_long_flag(line, word, error);
        } else {
            code = read_short_flags(line, word, error);
        }
    }
    return code;
}

/* An empty variable counts as unset, and the items of a list are parted by commas. */
static int apply_variables(const struct option_table *table, struct arena *arena, void *settings,
                           struct error *error)
{
    for (size_t i = 0; i < table->option_count; i++) {
        const struct option_spec *spec = &table->options[i];
        g_autofree char *name = g_ascii_strup(option_spelling("GFSFS_", spec->name, arena), -1);
        const char *value = getenv(name);
        if (!value || !*value)
            continue;
        option_value_clear(spec, settings);
        g_auto(GStrv) items = g_strsplit(value, ",", spec->kind == OPTION_TEXTS ? 0 : 1);
        for (char **item = items; *item; item++)
            if (option_value_set(spec, g_strstrip(*item), arena, settings, error) < 0)
                return error_wrap(error, -EINVAL, "%s", name);
    }
    return 0;
}

static int apply_flags(const struct command_line *line, void *settings, struct error *error)
{
    for (size_t i = 0; i < line->flags_count; i++)
        option_value_clear(line->flags[i].spec, settings);
    for (size_t i = 0; i < line->flags_count; i++) {
        const struct flag *flag = &line->flags[i];
        if (option_value_set(flag->spec, flag->value, line->arena, settings, error) < 0)
            return error_wrap(error, -EINVAL, "%s",
                              option_spelling("--", flag->spec->name, line->arena));
    }
    return 0;
}

static int check_required(const struct option_table *table, const char *config, struct arena *arena,
                          const void *settings, struct error *error)
{
    for (size_t i = 0; i < table->option_count; i++) {
        const struct option_spec *spec = &table->options[i];
        if (!spec->required || !option_value_is_missing(spec, settings))
            continue;
        return error_set(
            error, -EINVAL, "%s is required, and may not be empty%s",
            option_spelling("--", spec->name, arena),
            config && *config ? arena_printf(arena, "; set `%s` in %s", spec->name, config) : "");
    }
    return 0;
}

int options_parse(const struct option_table *table, int argc, char **argv, struct arena *arena,
                  void *settings, struct option_texts *operands, struct error *error)
{
    struct command_line line = {
        .table = table,
        .arena = arena,
        .next = argv + 1,
        .end = argv + argc,
        .config = table->configurable ? getenv("GFSFS_CONFIG") : NULL,
    };
    if (operands)
        *operands = (struct option_texts){0};
    options_set_defaults(table, arena, settings);

    int code = read_line(&line, operands, error);
    if (code == 0 && line.config && *line.config)
        code = options_file_read(table, line.config, arena, settings, error);
    if (code == 0 && table->configurable)
        code = apply_variables(table, arena, settings, error);
    if (code == 0)
        code = apply_flags(&line, settings, error);
    if (code != 0)
        return code;
    if (!line.print_config)
        return check_required(table, line.config, arena, settings, error);
    options_print_config(table, settings);
    return OPTIONS_DONE;
}
