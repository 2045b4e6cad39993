/* gfsfs watch: streams the changes that any mount makes below a directory. */
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "common/env/clock.h"
#include "common/wire/names.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"

enum {
    WAIT_MS = 1000
};

struct watch_settings {
    struct cli_settings cli;
    uint64_t from;
    uint64_t count;
};

static const struct option_spec options[] = {
    {"from", OPTION_NUMBER, offsetof(struct watch_settings, from), NULL,
     .help = "go on after this position, which --json gives with each change", .max = INT64_MAX},
    {"count", OPTION_NUMBER, offsetof(struct watch_settings, count), NULL,
     .help = "exit after so many changes", .min = 1},
    CLI_JSON_OPTION(struct watch_settings),
    CLI_CALL_OPTIONS(struct watch_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs watch",
    .usage = "DIR [--json] [--from POSITION] [--count N]",
    .summary =
        "Prints a line for each change below a directory, from any mount. A line of the "
        "kind \"missed\"\nsays that it has fallen behind, and that some changes are unknown.",
    .example = "gfsfs watch /mnt/gfsfs/inbox",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static void print_event(const struct place *place, bool json, struct watch_event event)
{
    SCOPED_ARENA(arena);
    bool moved = event.to && event.to[0] != '\0';
    event.path = path_join(&arena, place->text, g_str_equal(event.path, ".") ? "" : event.path);
    event.to = moved ? path_join(&arena, place->text, event.to) : "";
    if (json) {
        cli_print_json(watch_event_schema(), &event);
        return;
    }
    g_autoptr(GString) paths = g_string_new(NULL);
    name_print(paths, event.path);
    name_print(g_string_append(paths, moved ? " -> " : ""), event.to);
    printf("%s  %-6s  %s%s\n", place_time_text(event.time).text, event.kind, paths->str,
           event.directory && !g_str_has_suffix(paths->str, "/") ? "/" : "");
}

/* Otherwise `gfsfs watch DIR | head -1` would not end until the next change. */
static bool output_is_read(void)
{
    struct pollfd output = {.fd = STDOUT_FILENO};
    if (poll(&output, 1, 0) <= 0 || !(output.revents & POLLERR))
        return true;
    raise(SIGPIPE);
    return false;
}

static int stream(struct place *place, const struct watch_settings *settings)
{
    struct watch_request request = {place->ino, place->actor, settings->from, WAIT_MS};
    uint64_t left = settings->count != 0 ? settings->count : UINT64_MAX;
    for (bool first = true; left > 0 && fflush(stdout) == 0 && output_is_read(); first = false) {
        SCOPED_ARENA(arena);
        struct watch_page page;
        int code = place_call(place, route_watch(), &request, &arena, &page);
        if (code < 0)
            return code;
        if (first)
            cli_say(table.program, "watching %s", place->text);
        if (page.missed) {
            cli_say(table.program, "fell behind: the log no longer has the changes after %" PRIu64,
                    request.from);
            print_event(place, settings->cli.json,
                        (struct watch_event){request.from, clock_wall(), "missed", ".", "", true});
        }
        for (size_t i = 0; i < page.events_count && left > 0; i++, left--)
            print_event(place, settings->cli.json, page.events[i]);
        if (page.gone)
            break;
        request.from = page.position;
    }
    return 0;
}

int command_watch(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct watch_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;
    SCOPED_PLACE(place);
    int code = place_open(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = stream(&place, &settings);
    return code < 0 ? target_fail(&place.target, code) : EXIT_DONE;
}
