/* gfsfs token: makes, lists and revokes credentials. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/auth/credentials.h"
#include "common/auth/token.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"

struct token_settings {
    struct cli_settings cli;
    const char *role;
    uint64_t lifetime_ms;
    const char *name;
    const char *map_all, *map_root;
    const char *output;
};

#define AT(field) offsetof(struct token_settings, field)

static const struct option_spec create_options[] = {
    {"role", OPTION_TEXT, AT(role), NULL, .value = "ROLE", .required = true,
     .help = "admin, write or read; or server, for a chunkserver or a further master"},
    {"expires", OPTION_DURATION, AT(lifetime_ms), "0", .help = "how long it lasts; 0 for ever"},
    {"name", OPTION_TEXT, AT(name), NULL, .value = "TEXT", .help = "who it is for, for the list"},
    {"map_all", OPTION_TEXT, AT(map_all), NULL, .value = "UID[:GID]",
     .help = "every user of its holder acts as this one"},
    {"map_root", OPTION_TEXT, AT(map_root), NULL, .value = "UID[:GID]",
     .help = "its holder's root acts as this user"},
    {"output", OPTION_TEXT, AT(output), NULL, .value = "FILE",
     .help = "write this file, with mode 0600, instead of printing"},
    CLI_JSON_OPTION(struct token_settings),
    CLI_CALL_OPTIONS(struct token_settings, "30s"),
};

static const struct option_table create_table = {
    .program = "gfsfs token",
    .usage = "TARGET --role admin|write|read|server [--expires 30d] [OPTION]...",
    .summary = "Prints a new credentials file, which gives access to the directory TARGET and all "
               "below it.\nSee also `gfsfs token list TARGET` and `gfsfs token revoke TARGET ID`.",
    .example = "gfsfs token /mnt/gfsfs/team --role write --expires 30d --output team.credentials",
    .options = create_options,
    .option_count = G_N_ELEMENTS(create_options),
};

static const struct option_spec plain_options[] = {
    CLI_JSON_OPTION(struct token_settings),
    CLI_CALL_OPTIONS(struct token_settings, "30s"),
};

static const struct option_table list_table = {
    .program = "gfsfs token list",
    .usage = "TARGET",
    .summary = "Lists all tokens of the cluster, without their secrets.",
    .example = "gfsfs token list /mnt/gfsfs",
    .options = plain_options,
    .option_count = G_N_ELEMENTS(plain_options),
};

static const struct option_table revoke_table = {
    .program = "gfsfs token revoke",
    .usage = "TARGET ID",
    .summary =
        "Refuses a token from now on, and ends its sessions. `gfsfs token list` shows the ID.",
    .example = "gfsfs token revoke /mnt/gfsfs 5f3a9c0e12b47d68",
    .options = plain_options,
    .option_count = G_N_ELEMENTS(plain_options),
};

static bool parse_id(const char *text, uint32_t *id)
{
    guint64 number;
    bool good = g_ascii_string_to_unsigned(text, 10, 0, UINT32_MAX - 1, &number, NULL);
    *id = good ? (uint32_t)number : 0;
    return good;
}

/* The group has the user's number unless it is given. */
static bool parse_user(const char *text, struct token_request *request)
{
    g_auto(GStrv) parts = g_strsplit(text, ":", 2);
    return parts[0] && parse_id(parts[0], &request->uid) &&
           parse_id(parts[1] ? parts[1] : parts[0], &request->gid);
}

static int draft_request(const struct cli *cli, const struct token_settings *settings,
                         struct token_request *request)
{
    *request = (struct token_request){.id = random_id(),
                                      .role = settings->role,
                                      .lifetime_ms = settings->lifetime_ms,
                                      .name = settings->name};
    if (role_from_name(settings->role) == ROLE_NONE)
        return cli_refuse(cli, "--role: \"%s\" is not admin, write, read or server",
                          settings->role);
    if (settings->map_all && settings->map_root)
        return cli_refuse(cli, "give either --map-all or --map-root");
    const char *user = settings->map_all ? settings->map_all : settings->map_root;
    if (!user)
        return EXIT_DONE;
    request->map = settings->map_all ? "all" : "root";
    if (!parse_user(user, request))
        return cli_refuse(cli, "--map-%s: \"%s\" is not UID[:GID], in numbers", request->map, user);
    return EXIT_DONE;
}

/* 0 unless they are an admin's. */
static uint64_t find_administered_cluster(const struct credentials *credentials)
{
    SCOPED_ARENA(arena);
    struct token_claims claims;
    bool admin = token_peek(credentials->token, &arena, &claims, NULL) == 0 &&
                 role_from_name(claims.role) == ROLE_ADMIN;
    return admin ? claims.cluster : 0;
}

/* The file that is replaced may be the only one with the secret that opens the metalog. */
static int save(const char *text, const char *path, struct error *error)
{
    SCOPED_CREDENTIALS(old);
    SCOPED_CREDENTIALS(new);
    bool inherits = g_file_test(path, G_FILE_TEST_IS_REGULAR) &&
                    credentials_load(path, &old, NULL) == 0 && old.recovery &&
                    credentials_parse(text, strlen(text), &new, NULL) == 0;
    uint64_t cluster = inherits ? find_administered_cluster(&new) : 0;
    if (cluster == 0 || cluster != find_administered_cluster(&old))
        return credentials_save_text(text, path, error);
    g_free(new.recovery);
    new.recovery = g_steal_pointer(&old.recovery);
    return credentials_save(&new, path, error);
}

static int deliver(struct cli *cli, const struct token_settings *settings,
                   struct token_issue *issue)
{
    if (!settings->output)
        credentials_hide_output();
    else if (save(issue->credentials, settings->output, &cli->error) < 0)
        return cli_fail(cli);
    else
        issue->credentials = "";
    if (settings->cli.json)
        cli_print_json(token_issue_schema(), issue);
    else if (settings->output)
        printf("Token %016" PRIx64 " is in %s.\n", issue->status.id,
               cli_printable(cli, settings->output));
    else
        fputs(issue->credentials, stdout);
    return EXIT_DONE;
}

static int create(int argc, char **argv)
{
    SCOPED_CLI(cli, &create_table);
    struct token_settings settings;
    struct token_request request;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;
    if (draft_request(&cli, &settings, &request) != EXIT_DONE)
        return EXIT_USAGE;

    SCOPED_PLACE(place);
    struct token_issue issue;
    int code = place_open(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    request.ino = place.ino;
    if (code == 0)
        code = target_call(&place.target, route_token_create(), &request, &issue);
    return code != 0 ? target_fail(&place.target, code) : deliver(&cli, &settings, &issue);
}

static void print_row(struct cli *cli, const struct token_status *token)
{
    struct time_text expires = {"never"};
    if (token->expires != 0)
        expires = place_time_text((struct timespec){.tv_sec = (time_t)token->expires});
    printf("%016" PRIx64 "  %-6s  %-7s  %-19s  %s", token->id, token->role, token->state,
           expires.text, cli_printable(cli, token->path));
    if (*token->map)
        printf("  %s as %u:%u", token->map, token->uid, token->gid);
    if (*token->name)
        printf("  (%s)", cli_printable(cli, token->name));
    putchar('\n');
}

static int list(int argc, char **argv)
{
    SCOPED_CLI(cli, &list_table);
    struct token_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;
    SCOPED_TARGET(target);
    struct token_list found;
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = target_call(&target, route_token_list(), &(struct nothing){0}, &found);
    if (code != 0)
        return target_fail(&target, code);
    if (settings.cli.json) {
        cli_print_json(token_list_schema(), &found);
        return EXIT_DONE;
    }
    printf("%-16s  %-6s  %-7s  %-19s  %s\n", "ID", "ROLE", "STATE", "EXPIRES", "SUBTREE");
    for (size_t i = 0; i < found.tokens_count; i++)
        print_row(&cli, &found.tokens[i]);
    return EXIT_DONE;
}

static int revoke_token(int argc, char **argv)
{
    SCOPED_CLI(cli, &revoke_table);
    struct token_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET ID"))
        return cli.status;
    guint64 id;
    /* It is not quoted, in case it is the token itself. */
    if (!g_ascii_string_to_unsigned(cli.operands.items[1], 16, 1, UINT64_MAX, &id, NULL))
        return cli_refuse(&cli, "ID must be the 16 hex digits that `gfsfs token list` shows");
    SCOPED_TARGET(target);
    struct token_status status;
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code =
            target_call(&target, route_token_revoke(), &(struct token_request){.id = id}, &status);
    if (code != 0)
        return target_fail(&target, code);
    if (settings.cli.json)
        cli_print_json(token_status_schema(), &status);
    else
        printf("Token %016" PRIx64 " is revoked.\n", status.id);
    return EXIT_DONE;
}

int command_token(int argc, char **argv)
{
    const char *word = argc > 1 ? argv[1] : "";
    if (strcmp(word, "list") == 0)
        return list(argc - 1, argv + 1);
    if (strcmp(word, "revoke") == 0)
        return revoke_token(argc - 1, argv + 1);
    int skipped = strcmp(word, "create") == 0;
    return create(argc - skipped, argv + skipped);
}
