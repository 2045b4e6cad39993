/* What all subcommands share: usage, exit statuses and how they speak. where.c is a model. */
#pragma once

#include <glib.h>

#include "common/base/options.h"
#include "common/wire/schema.h"

enum {
    EXIT_DONE = 0,
    EXIT_FAILED = 1, /* or unhealthy */
    EXIT_USAGE = 2,
};

struct command {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *summary;
};

/* `gfsfs` itself, or a subcommand that has its own, as `gfsfs local` does. */
struct command_group {
    const char *program;
    const char *summary;
    const char *example;
    const struct command *commands;
    size_t command_count;
};

int cli_dispatch(const struct command_group *group, int argc, char **argv);

struct cli_settings {
    bool json;
    uint64_t timeout_ms;
    const char *credentials;
};

/* Rows for a `struct cli_settings cli` in the settings struct `type`. */
// clang-format off
#define CLI_JSON_OPTION(type) \
    {"json", OPTION_BOOL, offsetof(type, cli.json), "false", .help = "print JSON"}
#define CLI_TIMEOUT_OPTION(type, fallback) \
    {"timeout", OPTION_DURATION, offsetof(type, cli.timeout_ms), fallback, \
     .help = "give up after this long without an answer; 0 waits for ever"}
#define CLI_CALL_OPTIONS(type, timeout) \
    CLI_TIMEOUT_OPTION(type, timeout), \
    {"credentials", OPTION_TEXT, offsetof(type, cli.credentials), NULL, .value = "FILE", \
     .help = "by default GFSFS_CREDENTIALS, or else the cluster's in ~/.config/gfsfs or " \
             "/etc/gfsfs, or else the mount's"}
// clang-format on

/* One run of a subcommand. Declare it with SCOPED_CLI. */
struct cli {
    const struct option_table *table;
    struct arena arena;
    struct option_texts operands;
    const char *credentials; /* the option, if the table has it */
    struct error error;
    int status; /* to exit with, when cli_parse has returned false */
};

#define SCOPED_CLI(name, option_table)                                                             \
    struct cli name __attribute__((cleanup(cli_free))) = {.table = (option_table)}
void cli_free(struct cli *cli);

/* Reads the options into `settings`, and checks the operands against `operand_names`, such as
 * "TARGET [NAME]" or "PATH...". False if the run is over: help was given or the usage is wrong. */
bool cli_parse(struct cli *cli, int argc, char **argv, void *settings, const char *operand_names);

/* These print to standard error, after the program's name and with control characters escaped. */
int cli_fail(const struct cli *cli);                           /* cli->error; returns EXIT_FAILED */
int cli_refuse(const struct cli *cli, const char *format, ...) /* returns EXIT_USAGE */
    __attribute__((format(printf, 2, 3)));
void cli_say(const char *program, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Adds "; `advice`" to the message, and returns `code`. */
int cli_advise(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

void cli_print_json(const struct schema *schema, const void *value);

/* `text` made safe for a terminal. */
const char *cli_printable(struct cli *cli, const char *text);

/* The status to exit with after `status`: output that could not be written is a failure. */
int cli_finish(int status);
