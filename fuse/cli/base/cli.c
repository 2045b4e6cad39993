#include "fuse/cli/base/cli.h"

#include <stdio.h>
#include <string.h>

#include "common/base/log.h"
#include "common/wire/names.h"

static void print_commands(const struct command_group *group, FILE *out)
{
    fprintf(out, "Usage: %s COMMAND [ARGUMENT]...\n\n%s\n\nCommands:\n", group->program,
            group->summary);
    for (size_t i = 0; i < group->command_count; i++)
        fprintf(out, "  %-14s%s\n", group->commands[i].name, group->commands[i].summary);
    fprintf(out,
            "\nEach takes --help. Exit status: 0 done, 1 failed or unhealthy, 2 wrong usage.\n");
    fprintf(out, "\nExample:\n  %s\n", group->example);
}

int cli_dispatch(const struct command_group *group, int argc, char **argv)
{
    if (argc < 2) {
        print_commands(group, stderr);
        return EXIT_USAGE;
    }
    const char *name = argv[1];
    if (strcmp(name, "help") == 0 && argc > 2)
        return cli_dispatch(group, 3, (char *[]){argv[0], argv[2], "--help", NULL});
    if (strcmp(name, "help") == 0 || strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0) {
        print_commands(group, stdout);
        return EXIT_DONE;
    }
    if (strcmp(name, "--version") == 0) {
        puts("gfsfs " GFSFS_VERSION);
        return EXIT_DONE;
    }

    SCOPED_ARENA(arena);
    const char **names = ARENA_NEW(&arena, const char *, group->command_count);
    for (size_t i = 0; i < group->command_count; i++) {
        names[i] = group->commands[i].name;
        if (strcmp(name, names[i]) == 0)
            return group->commands[i].run(argc - 1, argv + 1);
    }
    cli_say(group->program, "unknown command \"%s\"%s", name,
            options_suggest(name, names, group->command_count, "", &arena));
    fprintf(stderr, "Try '%s --help'.\n", group->program);
    return EXIT_USAGE;
}

void cli_free(struct cli *cli)
{
    arena_free(&cli->arena);
}

static int check_operands(const struct cli *cli, const char *operand_names)
{
    g_auto(GStrv) names = g_strsplit(operand_names, " ", 0);
    size_t most = g_strv_length(names);
    size_t given = cli->operands.items_count;
    if (given < most && names[given][0] != '[')
        return cli_refuse(cli, "%s is missing", names[given]);
    if (given > most && !strstr(operand_names, "..."))
        return cli_refuse(cli, "unexpected argument \"%s\"", cli->operands.items[most]);
    for (size_t i = 0; i < given; i++)
        if (!*cli->operands.items[i])
            return cli_refuse(cli, "%s is empty", names[MIN(i, most - 1)]);
    return EXIT_DONE;
}

bool cli_parse(struct cli *cli, int argc, char **argv, void *settings, const char *operand_names)
{
    int code =
        options_parse(cli->table, argc, argv, &cli->arena, settings, &cli->operands, &cli->error);
    if (code < 0)
        cli->status = cli_refuse(cli, "%s", cli->error.message);
    else if (code == 0)
        cli->status = check_operands(cli, operand_names);
    const struct option_spec *credentials = options_find(cli->table, "credentials");
    if (code == 0 && credentials)
        memcpy(&cli->credentials, (char *)settings + credentials->offset, sizeof cli->credentials);
    return code == 0 && cli->status == EXIT_DONE;
}

__attribute__((format(printf, 2, 0))) static void say(const char *program, const char *format,
                                                      va_list arguments)
{
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    g_autoptr(GString) line = g_string_new(NULL);
    log_escape(line, message);
    fprintf(stderr, "%s: %s\n", program, line->str);
}

void cli_say(const char *program, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(program, format, arguments);
    va_end(arguments);
}

int cli_fail(const struct cli *cli)
{
    cli_say(cli->table->program, "%s", cli->error.message);
    return EXIT_FAILED;
}

int cli_refuse(const struct cli *cli, const char *format, ...)
{
    const struct option_table *table = cli->table;
    va_list arguments;
    va_start(arguments, format);
    say(table->program, format, arguments);
    va_end(arguments);
    fprintf(stderr, "Usage: %s %s\nTry '%s --help'.\n", table->program, table->usage,
            table->program);
    return EXIT_USAGE;
}

int cli_advise(struct error *error, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *advice = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_strlcat(error->message, "; ", sizeof error->message);
    g_strlcat(error->message, advice, sizeof error->message);
    return code;
}

void cli_print_json(const struct schema *schema, const void *value)
{
    g_autoptr(GString) text = g_string_new(NULL);
    schema_to_json(schema, value, JSON_STYLE_FULL, text);
    puts(text->str);
}

const char *cli_printable(struct cli *cli, const char *text)
{
    g_autoptr(GString) printable = g_string_new(NULL);
    name_print(printable, text);
    return arena_text(&cli->arena, printable->str);
}

int cli_finish(int status)
{
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    cli_say("gfsfs", "cannot write the output: %s", g_strerror(errno));
    return status == EXIT_DONE ? EXIT_FAILED : status;
}
