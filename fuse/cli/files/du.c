/* gfsfs du: what is below a directory, whose it is, and what its history holds. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/base/units.h"
#include "common/wire/shares.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/owners.h"
#include "fuse/cli/files/find_pages.h"

enum {
    BRIEF_COUNT_MS = 500
};

enum by {
    BY_NOTHING,
    BY_USER,
    BY_GROUP,
    BY_DIRECTORY
};

struct du_settings {
    struct cli_settings cli;
    enum by by;
    bool history;
    bool saving;
};

static const struct option_spec options[] = {
    {"by", OPTION_CHOICE, offsetof(struct du_settings, by), "none",
     .help = "show the share of each user, group or subdirectory, the largest first",
     .choices = "none|user|group|directory"},
    {"history", OPTION_BOOL, offsetof(struct du_settings, history), "false",
     .help = "show what only snapshots and the trash hold"},
    {"saving", OPTION_BOOL, offsetof(struct du_settings, saving), "false",
     .help = "count all that compression saves, also in a tree that takes long"},
    CLI_JSON_OPTION(struct du_settings),
    CLI_CALL_OPTIONS(struct du_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs du",
    .usage = "DIR... [--by user|group|directory] [--history] [--saving] [--json]",
    .summary =
        "Shows how much is below each directory, at once for a tree of any size. With --by or\n"
        "--history, the master has to go through the files. It does so for half a second to count\n"
        "what compression saves, and with --saving to the end.",
    .example = "gfsfs du /mnt/gfsfs/project",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static void print_live(uint64_t bytes, uint64_t files, uint64_t directories, const char *label)
{
    printf("%10s  %10" PRIu64 " files  %8" PRIu64 " directories  %s\n",
           units_size_rounded(bytes).text, files, directories, label);
}

static int show_total(struct cli *cli, struct place *place, const struct du_settings *settings)
{
    struct usage_report report = {0};
    uint64_t longest_ms =
        settings->cli.timeout_ms ? MAX(settings->cli.timeout_ms / 2, 1) : INT32_MAX;
    const struct usage_request request = {
        .ino = place->ino,
        .actor = place->actor,
        .wait_ms = settings->saving ? longest_ms : MIN(longest_ms, BRIEF_COUNT_MS)};
    int code = place_call(place, route_usage(), &request, &cli->arena, &report);
    if (code == 0 && settings->cli.json)
        cli_print_json(usage_report_schema(), &report);
    else if (code == 0)
        print_live(report.bytes, report.files, report.directories, cli_printable(cli, place->text));
    if (code == 0 && !settings->cli.json && (report.saved_bytes > 0 || settings->saving))
        printf("%10s  saved by compression%s\n", units_size_rounded(report.saved_bytes).text,
               !report.saving_partial ? ""
               : settings->saving     ? " in part of the tree; a longer --timeout counts more"
                                      : " in part of the tree; --saving counts all of it");
    return code;
}

static void add_share(struct shares *shares, enum by by, struct usage_share share)
{
    share.name = by == BY_DIRECTORY ? share.name : "";
    share.uid = by == BY_USER ? share.uid : 0;
    share.gid = by == BY_GROUP ? share.gid : 0;
    shares_add(shares, &share);
}

static int sum_history(struct place *place, enum by by, struct shares *shares)
{
    struct history_request request = {place->ino, .actor = place->actor};
    while (!request.from.done) {
        SCOPED_ARENA(arena);
        struct history_page page = {0};
        int code = place_call(place, route_history_usage(), &request, &arena, &page);
        if (code < 0)
            return code;
        for (size_t i = 0; i < page.shares_count; i++)
            add_share(shares, by, page.shares[i]);
        request.from = page.next;
    }
    return 0;
}

/* The master remembers nothing between pages, so it lists the files that have several names. */
static void add_page(struct shares *shares, enum by by, const struct find_page *page,
                     GHashTable *seen)
{
    for (size_t i = 0; i < page->shares_count; i++)
        add_share(shares, by, page->shares[i]);
    for (size_t i = 0; i < page->matches_count; i++) {
        const struct find_match *match = &page->matches[i];
        const char *slash = strchr(match->path, '/');
        g_autofree char *name = g_strndup(match->path, slash ? (size_t)(slash - match->path) : 0);
        if (g_hash_table_add(seen, g_memdup2(&match->ino, sizeof match->ino)))
            add_share(
                shares, by,
                (struct usage_share){name, match->uid, match->gid, match->allocated, .files = 1});
    }
}

static int sum_live(struct cli *cli, struct place *place, enum by by, struct shares *shares)
{
    SCOPED_ARENA(last); /* has the marks that the request points to */
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    struct find_request request = {place->ino, place->actor, .tally = true};
    uint64_t unreadable = 0;
    do {
        struct find_page page = {0};
        int code = find_pages_next(place, &request, &last, &page);
        if (code < 0)
            return code;
        add_page(shares, by, &page, seen);
        unreadable += page.unreadable;
    } while (request.from_count > 0);
    find_pages_note_unreadable(cli, unreadable);
    return 0;
}

static int largest_first(const void *left, const void *right)
{
    const struct usage_share *a = left, *b = right;
    uint64_t of_a = a->bytes + a->snapshot_bytes + a->trash_bytes;
    uint64_t of_b = b->bytes + b->snapshot_bytes + b->trash_bytes;
    return of_a != of_b ? (of_a < of_b) - (of_a > of_b) : strcmp(a->name, b->name);
}

static void print_share(struct cli *cli, const struct place *place,
                        const struct du_settings *settings, const struct usage_share *share)
{
    bool owner = settings->by == BY_USER || settings->by == BY_GROUP;
    const char *label =
        cli_printable(cli, owner ? share->name : path_join(&cli->arena, place->text, share->name));
    if (settings->history)
        printf("%10s in snapshots  %10s in the trash  %s\n",
               units_size_rounded(share->snapshot_bytes).text,
               units_size_rounded(share->trash_bytes).text, label);
    else
        print_live(share->bytes, share->files, share->directories, label);
}

static int show_shares(struct cli *cli, struct place *place, const struct du_settings *settings)
{
    SCOPED_SHARES(shares, &cli->arena);
    enum by by = settings->by;
    if (by == BY_NOTHING)
        shares_add(&shares, &(struct usage_share){.name = ""});
    int code =
        settings->history ? sum_history(place, by, &shares) : sum_live(cli, place, by, &shares);
    if (code < 0)
        return code;
    for (size_t i = 0; (by == BY_USER || by == BY_GROUP) && i < shares.items_count; i++)
        shares.items[i].name = by == BY_USER
                                   ? owners_name("user", shares.items[i].uid, &cli->arena)
                                   : owners_name("group", shares.items[i].gid, &cli->arena);
    if (shares.items)
        qsort(shares.items, shares.items_count, sizeof *shares.items, largest_first);
    if (settings->cli.json)
        cli_print_json(share_list_schema(), &(struct share_list){shares.items, shares.items_count});
    else if (cli->operands.items_count > 1 && (by == BY_USER || by == BY_GROUP))
        printf("%s:\n", cli_printable(cli, place->text));
    for (size_t i = 0; !settings->cli.json && shares.items && i < shares.items_count; i++)
        print_share(cli, place, settings, &shares.items[i]);
    return 0;
}

int command_du(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct du_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "DIR..."))
        return cli.status;
    if (settings.saving && (settings.by != BY_NOTHING || settings.history))
        return cli_refuse(&cli, "--saving is for a total, and does not go with --by or --history");
    int worst = EXIT_DONE;
    for (size_t i = 0; i < cli.operands.items_count; i++) {
        SCOPED_PLACE(place);
        int code = place_open(&place, &cli, cli.operands.items[i], settings.cli.timeout_ms);
        if (code == 0)
            code = settings.by != BY_NOTHING || settings.history
                       ? show_shares(&cli, &place, &settings)
                       : show_total(&cli, &place, &settings);
        int status = code < 0 ? target_fail(&place.target, code) : EXIT_DONE;
        worst = MAX(worst, status);
    }
    return worst;
}
