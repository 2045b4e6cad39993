/* gfsfs quota: how much a directory, or a user or group below it, may have. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/base/units.h"
#include "common/wire/accounts.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/owners.h"
#include "fuse/cli/base/place.h"

enum {
    COUNT_POLL_MS = 200
};

struct quota_settings {
    struct cli_settings cli;
    const char *bytes, *files, *soft_bytes, *soft_files, *history;
    const char *user, *group;
    bool default_user, default_group, clear, all;
};

#define AT(field) offsetof(struct quota_settings, field)
static const struct option_spec options[] = {
    {"bytes", OPTION_TEXT, AT(bytes), NULL,
     .help = "the most that the files may hold, such as 1TiB; 0 or none lifts a limit",
     .value = "SIZE"},
    {"files", OPTION_TEXT, AT(files), NULL, .help = "the most files and directories", .value = "N"},
    {"soft_bytes", OPTION_TEXT, AT(soft_bytes), NULL, .help = "warn beyond this size",
     .value = "SIZE"},
    {"soft_files", OPTION_TEXT, AT(soft_files), NULL, .help = "warn beyond so many", .value = "N"},
    {"history", OPTION_TEXT, AT(history), NULL,
     .help = "the most that snapshots and the trash may hold besides", .value = "SIZE"},
    {"clear", OPTION_BOOL, AT(clear), "false",
     .help = "drop all its limits; a user or group then has the default"},
    {"user", OPTION_TEXT, AT(user), NULL, .help = "the quota of this user's files below DIR",
     .value = "USER"},
    {"group", OPTION_TEXT, AT(group), NULL, .help = "likewise, of this group's", .value = "GROUP"},
    {"default_user", OPTION_BOOL, AT(default_user), "false",
     .help = "that of each user who has none, but root"},
    {"default_group", OPTION_BOOL, AT(default_group), "false", .help = "likewise, of each group"},
    {"all", OPTION_BOOL, AT(all), "false", .help = "list every quota in and below DIR"},
    CLI_JSON_OPTION(struct quota_settings),
    CLI_CALL_OPTIONS(struct quota_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs quota",
    .usage = "DIR [--user USER | --group GROUP] [--bytes SIZE] [--files N] [OPTION]...",
    .summary =
        "Sets or shows the limits of a directory tree, or of a user or group in it. Past them,\n"
        "changes fail with EDQUOT.",
    .example = "gfsfs quota /mnt/gfsfs/project --bytes 1TiB --files 1000000",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static int parse_limit(const char *text, int (*parse)(const char *, uint64_t *, struct error *),
                       uint64_t *limit, struct error *error)
{
    int code = !text || strcmp(text, "none") == 0 ? 0 : parse(text, limit, error);
    return code == 0 && *limit > INT64_MAX ? error_set(error, -EINVAL, "%s is too much", text)
                                           : code;
}

static bool gives_limits(const struct quota_settings *settings)
{
    return settings->bytes || settings->files || settings->soft_bytes || settings->soft_files ||
           settings->history;
}

static int parse_owner(const struct quota_settings *settings, struct quota_owner *owner,
                       struct error *error)
{
    int named =
        !!settings->user + !!settings->group + settings->default_user + settings->default_group;
    if (named > 1)
        return error_set(error, -EINVAL,
                         "give only one of --user, --group, --default-user and --default-group");
    if (settings->all && (named > 0 || settings->clear || gives_limits(settings)))
        return error_set(error, -EINVAL, "--all only lists, and takes no owner and no limit");
    const char *text = settings->user ? settings->user : settings->group;
    const char *kind = settings->user || settings->default_user ? "user" : "group";
    *owner = named > 0 ? (struct quota_owner){kind, OWNER_DEFAULT} : (struct quota_owner){"", 0};
    return text ? owners_parse(kind, text, &owner->id, error) : 0;
}

static int parse(const struct quota_settings *settings, struct op_set_quota *set,
                 struct error *error)
{
    *set = (struct op_set_quota){.keep_bytes = !settings->bytes,
                                 .keep_files = !settings->files,
                                 .owner.kind = "",
                                 .set_soft_bytes = settings->soft_bytes,
                                 .set_soft_files = settings->soft_files,
                                 .set_history = settings->history,
                                 .clear = settings->clear};
    if (settings->clear && gives_limits(settings))
        return error_set(error, -EINVAL, "give either --clear or limits");
    if (parse_limit(settings->bytes, units_parse_size, &set->bytes, error) < 0 ||
        parse_limit(settings->files, units_parse_number, &set->files, error) < 0 ||
        parse_limit(settings->soft_bytes, units_parse_size, &set->soft_bytes, error) < 0 ||
        parse_limit(settings->soft_files, units_parse_number, &set->soft_files, error) < 0 ||
        parse_limit(settings->history, units_parse_size, &set->history, error) < 0)
        return -EINVAL;
    return parse_owner(settings, &set->owner, error);
}

static const char *size_text(struct cli *cli, uint64_t bytes)
{
    return arena_text(&cli->arena, units_size_rounded(bytes).text);
}

static const char *count_text(struct cli *cli, uint64_t count)
{
    return arena_printf(&cli->arena, "%" PRIu64, count);
}

typedef const char *number_text(struct cli *cli, uint64_t number);

/* The default has limits, but no files. */
static void print_line(struct cli *cli, const char *label, number_text *text, const uint64_t *used,
                       uint64_t limit, uint64_t soft)
{
    printf("%s: %s%s%s", label, used ? text(cli, *used) : "", used ? " of " : "",
           limit != 0 ? text(cli, limit) : "no limit");
    if (soft != 0)
        printf(", %s %s", used && *used > soft ? "PAST the soft limit of" : "soft limit",
               text(cli, soft));
    putchar('\n');
}

static bool is_default(const struct quota_status *quota)
{
    return quota->owner.kind[0] != '\0' && quota->owner.id == OWNER_DEFAULT;
}

static void print_quota(struct cli *cli, const struct quota_status *quota)
{
    const struct quota_limits *limits = &quota->limits;
    bool used = !is_default(quota);
    print_line(cli, "bytes", size_text, used ? &quota->bytes : NULL, limits->bytes,
               limits->soft_bytes);
    print_line(cli, "files", count_text, used ? &quota->files : NULL, limits->files,
               limits->soft_files);
    if (limits->history != 0)
        print_line(cli, "history", size_text, used ? &quota->history_bytes : NULL, limits->history,
                   0);
    if (quota->counting)
        cli_say(table.program, "the master is still counting the files");
}

static const char *owner_text(struct cli *cli, const struct quota_status *quota)
{
    const struct quota_owner *owner = &quota->owner;
    if (owner->kind[0] == '\0')
        return "directory";
    if (is_default(quota))
        return arena_printf(&cli->arena, "default %s", owner->kind);
    return arena_printf(&cli->arena, "%s %s", owner->kind,
                        owners_name(owner->kind, owner->id, &cli->arena));
}

static void print_report(struct cli *cli, const struct quota_owner *owner,
                         struct usage_report *report)
{
    if (report->quota.ino == 0) /* from a master of release 0.1.0 */
        report->quota =
            (struct quota_status){.owner.kind = "",
                                  .limits = {report->quota_bytes, .files = report->quota_files},
                                  .bytes = report->bytes,
                                  .files = report->files + report->directories};
    if (owner->kind[0] == '\0' || report->quota.owner.kind[0] != '\0')
        print_quota(cli, &report->quota);
    else
        printf("No %s has a quota on this directory.\n", owner->kind);
    for (size_t i = 0; owner->kind[0] == '\0' && i < report->actors_quotas_count; i++) {
        const struct quota_status *quota = &report->actors_quotas[i];
        printf("\n%s in %s\n", owner_text(cli, quota), cli_printable(cli, quota->path));
        print_quota(cli, quota);
    }
}

/* Credit that was given while an owner's files were being counted may pass the limit. Setting that
 * once more takes it back. */
static int set_and_await(struct cli *cli, struct place *place, const struct usage_request *request,
                         struct usage_report *report)
{
    int code = place_call(place, route_quota(), request, &cli->arena, report);
    if (code < 0 || !report->quota.counting || request->owner.kind[0] == '\0')
        return code;
    cli_say(table.program, "counting the files; the limits hold once that is done");
    for (bool counting = true; code == 0 && counting;) {
        SCOPED_ARENA(arena);
        struct usage_report now = {0};
        g_usleep(COUNT_POLL_MS * 1000UL);
        code = place_call(place, route_usage(), request, &arena, &now);
        counting = now.quota.counting;
    }
    return code < 0 ? code : place_call(place, route_quota(), request, &cli->arena, report);
}

static int show_one(struct cli *cli, struct place *place, const struct quota_settings *settings,
                    struct op_set_quota *set)
{
    const struct usage_request request = {place->ino, place->actor, set, .owner = set->owner};
    bool sets = gives_limits(settings) || settings->clear;
    bool newer = set->owner.kind[0] != '\0' || set->set_soft_bytes || set->set_soft_files ||
                 set->set_history || set->clear;
    struct usage_report report = {0};
    int code =
        newer || !sets ? place_call(place, route_usage(), &request, &cli->arena, &report) : 0;
    if (code == 0 && newer && report.quota.ino == 0)
        return error_set(&cli->error, -EOPNOTSUPP,
                         "the master must be upgraded: it knows only --bytes and --files");
    if (code == 0 && sets)
        code = set_and_await(cli, place, &request, &report);
    if (code == 0 && settings->cli.json)
        cli_print_json(usage_report_schema(), &report);
    else if (code == 0)
        print_report(cli, &set->owner, &report);
    return code;
}

static int in_listing_order(const void *left, const void *right)
{
    const struct quota_status *a = left, *b = right;
    int order = strcmp(a->path, b->path);
    order = order != 0 ? order : strcmp(a->owner.kind, b->owner.kind);
    return order != 0 ? order : (a->owner.id > b->owner.id) - (a->owner.id < b->owner.id);
}

static void print_row(struct cli *cli, const char *path, const struct quota_status *quota)
{
    const struct quota_limits *limits = &quota->limits;
    bool used = !is_default(quota);
    printf("%10s  %10s  %10s  %10s  %-20s  %s%s%s%s\n", used ? size_text(cli, quota->bytes) : "-",
           limits->bytes ? size_text(cli, limits->bytes) : "-",
           used ? count_text(cli, quota->files) : "-",
           limits->files ? count_text(cli, limits->files) : "-", owner_text(cli, quota),
           cli_printable(cli, path), quota->past_soft_limit ? "  (past a soft limit)" : "",
           quota->history_bytes > limits->history ? "  (past its cap on history)" : "",
           quota->counting ? "  (being counted)" : "");
}

static int show_all(struct cli *cli, struct place *place, bool json)
{
    struct quota_page all = {0}, page = {0};
    do {
        const struct listing_request request = {place->ino, place->actor, page.next};
        int code = place_call(place, route_quota_list(), &request, &cli->arena, &page);
        if (code < 0)
            return code;
        all.base = page.base;
        for (size_t i = 0; i < page.quotas_count; i++)
            *ARENA_PUSH(&cli->arena, all.quotas) = page.quotas[i];
    } while (page.next != 0);
    if (all.quotas)
        qsort(all.quotas, all.quotas_count, sizeof *all.quotas, in_listing_order);
    if (json)
        cli_print_json(quota_page_schema(), &all);
    else if (all.quotas)
        printf("%10s  %10s  %10s  %10s  %-20s  %s\n", "BYTES", "LIMIT", "FILES", "LIMIT", "OF",
               "IN");
    for (size_t i = 0; !json && i < all.quotas_count; i++)
        print_row(cli, place_show(place, all.base, all.quotas[i].path, &cli->arena),
                  &all.quotas[i]);
    return 0;
}

int command_quota(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct quota_settings settings;
    struct op_set_quota set;
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;
    if (parse(&settings, &set, &cli.error) < 0)
        return cli_refuse(&cli, "%s", cli.error.message);

    SCOPED_PLACE(place);
    int code = place_open(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = settings.all ? show_all(&cli, &place, settings.cli.json)
                            : show_one(&cli, &place, &settings, &set);
    return code < 0 ? target_fail(&place.target, code) : EXIT_DONE;
}
