/* gfsfs where: a file's chunks, and the servers that hold them. */
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/wire/frame.h"
#include "common/wire/policy.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

struct where_settings {
    struct cli_settings cli;
    bool extents;
};

static const struct option_spec options[] = {
    {"extents", OPTION_BOOL, offsetof(struct where_settings, extents), "false",
     .help = "also list which range of the file is in which chunk"},
    CLI_JSON_OPTION(struct where_settings),
    CLI_CALL_OPTIONS(struct where_settings, "5s"),
};

static const struct option_table table = {
    .program = "gfsfs where",
    .usage = "TARGET [--extents] [--json]",
    .summary = "Lists a file's chunks and the servers that hold them. Exits 1 if a chunk has no "
               "known copy, or too few known fragments.",
    .example = "gfsfs where /mnt/gfsfs/video.mkv",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static const struct chunk_location *find_location(const struct chunk_map *map, uint64_t chunk)
{
    static const struct chunk_location nowhere;
    for (size_t i = 0; i < map->chunks_count; i++)
        if (map->chunks[i].chunk == chunk)
            return &map->chunks[i];
    return &nowhere;
}

/* Adds them to the chunk's, and to the fragment's if there is one. */
static void add_servers(const struct chunk_map *map, const struct chunk_location *location,
                        struct arena *arena, struct chunk_placement *chunk,
                        struct fragment_placement *fragment)
{
    for (size_t copy = 0; copy < location->servers_count; copy++) {
        for (size_t i = 0; i < map->servers_count; i++) {
            if (map->servers[i].id != location->servers[copy])
                continue;
            *ARENA_PUSH(arena, chunk->servers) = map->servers[i];
            if (fragment)
                *ARENA_PUSH(arena, fragment->servers) = map->servers[i];
        }
    }
}

static void locate_chunk(const struct chunk_map *map, struct arena *arena,
                         struct chunk_placement *placement)
{
    const struct chunk_location *location = find_location(map, placement->chunk);
    placement->length = location->length;
    placement->compressed = chunk_is_compressed(placement->chunk);
    uint32_t coding = placement->compressed ? location->stored_coding : location->coding;
    if (coding)
        placement->coding = arena_text(arena, policy_format(coding, 0).text);
    else
        add_servers(map, location, arena, placement, NULL);
    for (size_t i = 0; i < location->fragments_count; i++) {
        struct fragment_placement *fragment = ARENA_PUSH(arena, placement->fragments);
        fragment->chunk = location->fragments[i];
        fragment->parity = i >= policy_data(coding);
        add_servers(map, find_location(map, fragment->chunk), arena, placement, fragment);
    }
}

static bool is_located(const struct chunk_placement *chunk)
{
    size_t needed = 0, located = 0;
    for (size_t i = 0; i < chunk->fragments_count; i++) {
        needed += !chunk->fragments[i].parity;
        located += chunk->fragments[i].servers_count > 0;
    }
    return chunk->servers_count > 0 && located >= needed;
}

static uint64_t saving_of(const struct chunk_map *map, const struct extent *extent)
{
    const struct chunk_location *location = find_location(map, extent->chunk);
    uint64_t stored = frames_stored_part(extent->length, location->length, location->stored);
    return stored > 0 && stored < extent->length ? extent->length - stored : 0;
}

/* `places` maps a chunk's id to its index in `file`, plus one. */
static void add_page(const struct view *page, GHashTable *places, struct arena *arena,
                     struct file_placement *file)
{
    const struct inode_view *inode = &page->inodes[0];
    file->size = inode->attr.size;
    for (size_t i = 0; i < inode->extents_count; i++) {
        struct extent *extent = &inode->extents[i];
        *ARENA_PUSH(arena, file->extents) = *extent;
        size_t place = GPOINTER_TO_SIZE(g_hash_table_lookup(places, &extent->chunk));
        if (place == 0) {
            struct chunk_placement *chunk = ARENA_PUSH(arena, file->chunks);
            chunk->chunk = extent->chunk;
            locate_chunk(&page->map, arena, chunk);
            place = file->chunks_count;
            g_hash_table_insert(places, &extent->chunk, GSIZE_TO_POINTER(place));
        }
        struct chunk_placement *chunk = &file->chunks[place - 1];
        chunk->file_bytes += extent->length;
        uint64_t saving = chunk->compressed ? saving_of(&page->map, extent) : 0;
        chunk->saved_bytes += saving;
        file->saved_bytes += saving;
    }
}

static const struct chunk_placement *find_unlocated(const struct file_placement *file)
{
    for (size_t i = 0; i < file->chunks_count; i++)
        if (!is_located(&file->chunks[i]))
            return &file->chunks[i];
    return NULL;
}

/* Fragments that can be spared are not worth waiting for a chunkserver that may be down. */
static bool awaits_reports(const struct chunk_map *map, const struct file_placement *file)
{
    bool awaited = false;
    for (size_t i = 0; i < map->chunks_count; i++) {
        if (map->chunks[i].guessed)
            return true;
        awaited |= map->chunks[i].awaited;
    }
    return awaited && find_unlocated(file);
}

static int read_placement(struct target *target, struct file_placement *file)
{
    struct cli *cli = target->cli;
    struct view view;
    int code = target_resolve(target, &view);
    if (code < 0)
        return code;
    const struct attr *attr = &view.inodes[0].attr;
    if (!S_ISREG(attr->mode))
        return error_set(&cli->error, -EISDIR, "%s is %s, so it has no chunks; name a file",
                         target->text, S_ISDIR(attr->mode) ? "a directory" : "a special file");
    *file = (struct file_placement){.target = target->text, .ino = attr->ino};

    g_autoptr(GHashTable) places = g_hash_table_new(g_int64_hash, g_int64_equal);
    struct view_request request = {.ino = file->ino};
    while (request.from < FILE_SIZE_MAX) {
        code = target_call(target, route_extents(), &request, &view);
        if (code < 0)
            return error_wrap(&cli->error, code, "%s", target->text);
        if (view.inodes_count == 0 || view.inodes[0].mapped_to <= request.from)
            return error_set(&cli->error, -EPROTO, "the master's reply holds no page of extents");
        add_page(&view, places, &cli->arena, file);
        if (awaits_reports(&view.map, file))
            return error_set(&cli->error, -EAGAIN,
                             "%s: the chunkservers have yet to report its chunks to a new master; "
                             "try again in a minute",
                             target->text);
        request.from = view.inodes[0].mapped_to;
    }
    return 0;
}

static int await_placement(struct target *target, struct file_placement *file)
{
    const struct caller caller = {.deadline_ms =
                                      target->timeout_ms ? clock_ms() + target->timeout_ms : 0};
    struct backoff backoff = {0};
    int code;
    do
        code = read_placement(target, file);
    while (code == -EAGAIN && backoff_wait(&backoff, 0, &caller) == 0);
    return code;
}

/* A chunk counts as lost only if the file names it twice in a row:
 *   1. The master reads the file's extents.
 *   2. Compaction moves the bytes, and the chunk goes.
 *   3. The master looks up that chunk's servers, and finds none. */
static int find_placement(struct target *target, struct file_placement *file)
{
    for (uint64_t suspect = 0;;) {
        int code = await_placement(target, file);
        const struct chunk_placement *chunk = code == 0 ? find_unlocated(file) : NULL;
        if (!chunk || chunk->chunk == suspect)
            return code;
        suspect = chunk->chunk;
    }
}

static void print_servers(struct cli *cli, const struct server_info *servers, size_t count)
{
    for (size_t i = 0; i < count; i++)
        printf("  %s (%s%s)", cli_printable(cli, servers[i].address),
               cli_printable(cli, servers[i].host), servers[i].suspect ? ", suspect" : "");
    puts(count > 0 ? "" : "  none");
}

static void print_chunks(struct cli *cli, const struct file_placement *file)
{
    printf("%s: %s in %zu chunk%s", cli_printable(cli, file->target),
           units_size_rounded(file->size).text, file->chunks_count,
           file->chunks_count == 1 ? "" : "s");
    if (file->saved_bytes > 0)
        printf("; compression saves %s", units_size_rounded(file->saved_bytes).text);
    puts("");
    if (file->chunks_count > 0)
        printf("%-16s  %10s  %s\n", "CHUNK", "BYTES", "SERVERS");
    for (size_t i = 0; i < file->chunks_count; i++) {
        const struct chunk_placement *chunk = &file->chunks[i];
        printf("%016" PRIx64 "  %10" PRIu64, chunk->chunk, chunk->file_bytes);
        if (chunk->compressed)
            printf("  compressed to %" PRIu64, chunk->file_bytes - chunk->saved_bytes);
        if (chunk->coding)
            printf("  %s\n", chunk->coding);
        else
            print_servers(cli, chunk->servers, chunk->servers_count);
        for (size_t j = 0; j < chunk->fragments_count; j++) {
            const struct fragment_placement *fragment = &chunk->fragments[j];
            printf("  %-6s %2zu %016" PRIx64, fragment->parity ? "parity" : "data", j,
                   fragment->chunk);
            print_servers(cli, fragment->servers, fragment->servers_count);
        }
    }
}

static void print_extents(const struct file_placement *file)
{
    printf("\n%16s  %10s  %-16s  %12s\n", "OFFSET", "LENGTH", "CHUNK", "CHUNK OFFSET");
    for (size_t i = 0; i < file->extents_count; i++) {
        const struct extent *extent = &file->extents[i];
        printf("%16" PRIu64 "  %10" PRIu64 "  %016" PRIx64 "  %12" PRIu64 "\n", extent->offset,
               extent->length, extent->chunk, extent->chunk_offset);
    }
}

int command_where(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct where_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;

    SCOPED_TARGET(target);
    struct file_placement file = {0};
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = find_placement(&target, &file);
    if (code < 0)
        return target_fail(&target, code);

    if (settings.cli.json) {
        cli_print_json(file_placement_schema(), &file);
    } else {
        print_chunks(&cli, &file);
        if (settings.extents)
            print_extents(&file);
    }
    const struct chunk_placement *lost = find_unlocated(&file);
    if (lost)
        cli_say(table.program, "%s chunk %016" PRIx64 "; see `gfsfs status`",
                lost->coding ? "servers are known for too few fragments of"
                             : "no server that is up holds",
                lost->chunk);
    return lost ? EXIT_FAILED : EXIT_DONE;
}
