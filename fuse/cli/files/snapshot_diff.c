/* gfsfs snapshot diff: lists what differs between two instants of a directory. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/wire/names.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"

struct diff_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct diff_settings),
    CLI_CALL_OPTIONS(struct diff_settings, "60s"),
};

static const struct option_table table = {
    "gfsfs snapshot diff",
    "DIR OLD [NEW] [--json]",
    "Lists what was created (+), removed (-), renamed (R) and changed (M) between two snapshots, "
    "or\nsince one. --json also gives the ranges of each file that differ.",
    .example = "gfsfs snapshot diff /mnt/gfsfs/project before-upgrade",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static void print_line(const struct diff_change *change)
{
    static const char *const signs[][2] = {{"created", "+"}, {"removed", "-"}, {"renamed", "R"}};
    const char *sign = "M", *slash = strcmp(change->type, "directory") == 0 ? "/" : "";
    for (size_t i = 0; i < G_N_ELEMENTS(signs); i++)
        sign = strcmp(change->kind, signs[i][0]) == 0 ? signs[i][1] : sign;
    g_autoptr(GString) line = g_string_new(sign);
    name_print(g_string_append_c(line, ' '), change->path);
    if (change->to[0] != '\0')
        name_print(g_string_append(g_string_append(line, slash), " -> "), change->to);
    printf("%s%s\n", line->str, slash);
}

/* The ranges of a file may go on in the next page, so each change is printed one step late. */
struct json_printer {
    struct arena arena;
    struct diff_change held;
    bool holds;
};

static void add_ranges(struct json_printer *printer, const struct changed_range *ranges,
                       size_t count)
{
    struct diff_change *held = &printer->held;
    for (const struct changed_range *range = ranges; range < ranges + count; range++) {
        struct changed_range *last = held->ranges ? &held->ranges[held->ranges_count - 1] : NULL;
        if (last && last->hole == range->hole && last->offset + last->length == range->offset)
            last->length += range->length;
        else
            *ARENA_PUSH(&printer->arena, held->ranges) = *range;
    }
}

static void print_held(struct json_printer *printer, const char *separator)
{
    g_autoptr(GString) text = g_string_new(NULL);
    if (printer->holds) {
        schema_to_json(diff_change_schema(), &printer->held, JSON_STYLE_FULL, text);
        printf("%s%s", text->str, separator);
    }
    arena_free(&printer->arena);
}

static void print_json(struct json_printer *printer, const struct diff_page *page)
{
    add_ranges(printer, page->more_ranges, page->more_ranges_count);
    for (size_t i = 0; i < page->changes_count; i++) {
        const struct diff_change *change = &page->changes[i];
        print_held(printer, ",\n");
        schema_copy(diff_change_schema(), change, &printer->arena, &printer->held);
        printer->holds = true;
        printer->held.ranges = NULL;
        printer->held.ranges_count = 0;
        add_ranges(printer, change->ranges, change->ranges_count);
    }
}

static int list_changes(struct place *place, struct diff_request request, uint64_t *unreadable)
{
    SCOPED_ARENA(last); /* has the cursor that the request points to */
    struct json_printer printer = {0};
    int code;
    do {
        struct arena arena = {0};
        struct diff_page page = {0};
        code = place_call(place, route_snapshot_diff(), &request, &arena, &page);
        arena_free(&last);
        last = arena;
        if (code < 0)
            break;
        if (request.ranges && request.from.length == 0)
            fputs("{\"changes\":[", stdout);
        if (request.ranges)
            print_json(&printer, &page);
        for (size_t i = 0; !request.ranges && i < page.changes_count; i++)
            print_line(&page.changes[i]);
        *unreadable += page.unreadable;
        request.from = page.next;
    } while (request.from.length > 0 && !ferror(stdout));
    print_held(&printer, "");
    if (code == 0 && request.ranges)
        puts("]}");
    return code;
}

int command_snapshot_diff(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    SCOPED_PLACE(place);
    struct diff_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "DIR OLD [NEW]"))
        return cli.status;
    const struct option_texts *operands = &cli.operands;
    uint64_t unreadable = 0;
    int code = place_open(&place, &cli, operands->items[0], settings.cli.timeout_ms);
    const struct diff_request request = {place.ino, place.actor, operands->items[1],
                                         operands->items_count > 2 ? operands->items[2] : "",
                                         .ranges = settings.cli.json};
    if (code == 0)
        code = list_changes(&place, request, &unreadable);
    if (code < 0)
        return target_fail(&place.target, code);
    if (unreadable > 0)
        cli_say(table.program, "directories that you may not list were left out (%" PRIu64 ")",
                unreadable);
    return EXIT_DONE;
}
