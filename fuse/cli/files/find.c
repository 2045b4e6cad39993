/* gfsfs find: a search that runs on the master, a page at a time. */
#include <stdio.h>

#include "common/base/units.h"
#include "common/wire/names.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/owners.h"
#include "fuse/cli/files/find_pages.h"

struct find_settings {
    struct cli_settings cli;
    const char *name;
    const char *iname;
    const char *type;
    const char *mime;
    const char *user, *group;
    uint64_t min_size;
    const char *max_size;
    uint64_t newer_ms;
    uint64_t older_ms;
    struct option_texts tags;
    uint64_t limit;
    bool print0;
};

#define AT(field) offsetof(struct find_settings, field)
static const struct option_spec options[] = {
    {"name", OPTION_TEXT, AT(name), NULL, .help = "the name matches", .value = "PATTERN"},
    {"iname", OPTION_TEXT, AT(iname), NULL, .help = "likewise, in any case", .value = "PATTERN"},
    {"type", OPTION_TEXT, AT(type), NULL, .help = "file, directory, symlink or special; or f, d, l",
     .value = "TYPE"},
    {"mime", OPTION_TEXT, AT(mime), NULL,
     .help = "the MIME type of the name's extension matches, as in 'image/*'", .value = "PATTERN"},
    {"user", OPTION_TEXT, AT(user), NULL, .help = "belongs to this user", .value = "USER"},
    {"group", OPTION_TEXT, AT(group), NULL, .help = "belongs to this group", .value = "GROUP"},
    {"min_size", OPTION_SIZE, AT(min_size), NULL, .help = "a file of at least this size",
     .max = FILE_SIZE_MAX},
    {"max_size", OPTION_TEXT, AT(max_size), NULL, .help = "a file of at most this size",
     .value = "SIZE"},
    {"newer", OPTION_DURATION, AT(newer_ms), NULL, .help = "modified within this time", .min = 1},
    {"older", OPTION_DURATION, AT(older_ms), NULL, .help = "not modified for this long", .min = 1},
    {"tag", OPTION_TEXTS, AT(tags), NULL, .help = "has the xattr user.NAME; may be repeated",
     .value = "NAME[=VALUE]"},
    {"limit", OPTION_NUMBER, AT(limit), NULL, .help = "stop after so many", .min = 1},
    {"print0", OPTION_BOOL, AT(print0), "false",
     .help = "end each path with NUL and escape nothing, for xargs -0"},
    CLI_JSON_OPTION(struct find_settings),
    CLI_CALL_OPTIONS(struct find_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs find",
    .usage = "DIR [OPTION]...",
    .summary = "Lists what is below a directory and meets every condition given. The master does "
               "the search.",
    .example = "gfsfs find /mnt/gfsfs --mime 'video/*' --min-size 1GiB --older 30d",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static const char *full_type(const char *given)
{
    static const char *const types[][2] = {
        {"file", "f"}, {"directory", "d"}, {"symlink", "l"}, {"special", "special"}};
    for (size_t i = 0; i < G_N_ELEMENTS(types); i++)
        if (g_str_equal(given, types[i][0]) || g_str_equal(given, types[i][1]))
            return types[i][0];
    return NULL;
}

static int add_owner(const char *kind, const char *text, struct arena *arena,
                     struct find_request *request, struct error *error)
{
    if (!text)
        return 0;
    struct quota_owner *owner = ARENA_PUSH(arena, request->owners);
    owner->kind = kind;
    return owners_parse(kind, text, &owner->id, error);
}

static int build_request(const struct find_settings *settings, struct arena *arena,
                         struct find_request *request, struct error *error)
{
    *request = (struct find_request){
        .name = settings->iname ? settings->iname : settings->name,
        .ignore_case = settings->iname != NULL,
        .type = settings->type ? full_type(settings->type) : "",
        .mime = settings->mime,
        .min_size = settings->min_size,
        .newer_ms = settings->newer_ms,
        .older_ms = settings->older_ms,
        .tags = settings->tags.items,
        .tags_count = settings->tags.items_count,
        .limit = (uint32_t)MIN(settings->limit, UINT32_MAX),
    };
    if (settings->name && settings->iname)
        return error_set(error, -EINVAL, "give either --name or --iname");
    if (!request->type)
        return error_set(error, -EINVAL, "--type is file, directory, symlink or special");
    if (add_owner("user", settings->user, arena, request, error) < 0 ||
        add_owner("group", settings->group, arena, request, error) < 0)
        return -EINVAL;
    uint64_t most = 0;
    int code = settings->max_size ? units_parse_size(settings->max_size, &most, error) : 0;
    request->size_below = settings->max_size ? MIN(most, FILE_SIZE_MAX) + 1 : 0;
    return code;
}

static void print_match(const struct find_settings *settings, const struct find_match *match,
                        bool first)
{
    g_autoptr(GString) text = g_string_new(settings->cli.json && !first ? ",\n" : "");
    if (settings->cli.json) {
        schema_to_json(find_match_schema(), match, JSON_STYLE_FULL, text);
    } else if (settings->print0) {
        g_string_append_c(g_string_append(text, match->path), '\0');
    } else {
        name_print(text, match->path);
        g_string_append_c(text, '\n');
    }
    fwrite(text->str, 1, text->len, stdout);
}

static int search(struct place *place, const struct find_settings *settings,
                  struct find_request request, uint64_t *unreadable)
{
    SCOPED_ARENA(last); /* has the marks that the request points to */
    uint64_t limit = settings->limit != 0 ? settings->limit : UINT64_MAX;
    uint64_t found = 0;
    do {
        struct find_page page = {0};
        bool first = request.from_count == 0;
        int code = find_pages_next(place, &request, &last, &page);
        if (code < 0)
            return code;
        if (settings->cli.json && first)
            fputs("{\"matches\":[", stdout);
        for (size_t i = 0; i < page.matches_count && found < limit; i++) {
            page.matches[i].path = path_join(&last, place->text, page.matches[i].path);
            print_match(settings, &page.matches[i], found++ == 0);
        }
        *unreadable += page.unreadable;
    } while (request.from_count > 0 && found < limit && !ferror(stdout));
    if (settings->cli.json)
        puts("]}");
    return 0;
}

int command_find(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct find_settings settings = {0};
    struct find_request request;
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;
    if (build_request(&settings, &cli.arena, &request, &cli.error) < 0)
        return cli_refuse(&cli, "%s", cli.error.message);

    SCOPED_PLACE(place);
    uint64_t unreadable = 0;
    int code = place_open(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    request.ino = place.ino;
    request.actor = place.actor;
    if (code == 0)
        code = search(&place, &settings, request, &unreadable);
    if (code < 0)
        return target_fail(&place.target, code);
    find_pages_note_unreadable(&cli, unreadable);
    return EXIT_DONE;
}
