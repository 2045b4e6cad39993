/* gfsfs status: the servers, the chunks and any problems. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/wire/fault_text.h"
#include "common/wire/trouble_text.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"
#include "fuse/cli/base/target.h"

enum {
    FAULTS_SHOWN = 5
};

struct status_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct status_settings),
    CLI_CALL_OPTIONS(struct status_settings, "5s"),
};

static const struct option_table table = {
    .program = "gfsfs status",
    .usage = "TARGET [--json]",
    .summary = "Shows the cluster's servers, chunks and problems. Exits 0 only if every server is "
               "up and every chunk fully redundant.",
    .example = "gfsfs status /mnt/gfsfs",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static const char *notes_of(struct cli *cli, const struct server_status *row)
{
    g_autoptr(GString) notes = g_string_new(row->server.host);
    if (*row->server.zone)
        g_string_append_printf(notes, ", zone %s", row->server.zone);
    if (*row->server.rack)
        g_string_append_printf(notes, ", rack %s", row->server.rack);
    for (size_t i = 0; i < row->labels_count; i++)
        g_string_append_printf(notes, ", %s", row->labels[i]);
    if (row->draining)
        g_string_append(notes, row->copies == 0 && row->reported ? "; drained" : "; draining");
    if (row->maintenance_ms > 0)
        g_string_append_printf(notes, "; in maintenance for %" PRIu64 " min more",
                               (row->maintenance_ms + 59999) / 60000);
    for (size_t i = 0; i < row->disks_count; i++)
        if (row->disks[i].slow || strcmp(row->disks[i].state, "ok") != 0)
            g_string_append_printf(notes, "; %s is %s", row->disks[i].path,
                                   row->disks[i].slow ? "slow" : row->disks[i].state);
    if (row->load.slow_link)
        g_string_append(notes, "; its link is slow");
    return cli_printable(cli, arena_text(&cli->arena, notes->str));
}

static void print_servers(struct cli *cli, const struct cluster_status *status)
{
    size_t width = strlen("CHUNKSERVER");
    for (size_t i = 0; i < status->servers_count; i++)
        width = MAX(width, strlen(status->servers[i].server.address));
    printf("\n%-*s  %-7s  %8s  %10s  %10s  %s\n", (int)width, "CHUNKSERVER", "STATE", "COPIES",
           "STORED", "FREE", "HOST");
    for (size_t i = 0; i < status->servers_count; i++) {
        const struct server_status *row = &status->servers[i];
        printf("%-*s  %-7s  %8" PRIu64 "  %10s  %10s  %s\n", (int)width,
               cli_printable(cli, row->server.address), cli_printable(cli, row->state), row->copies,
               units_size_rounded(row->stored_bytes).text,
               units_size_rounded(row->load.free_bytes).text, notes_of(cli, row));
    }
}

static void print_masters(struct cli *cli, const struct cluster_status *status)
{
    size_t width = strlen("MASTER");
    for (size_t i = 0; i < status->masters_count; i++)
        width = MAX(width, strlen(status->masters[i].address));
    printf("\n%-*s  %-7s  %s\n", (int)width, "MASTER", "ROLE", "POSITION");
    for (size_t i = 0; i < status->masters_count; i++) {
        const struct master_status *row = &status->masters[i];
        printf("%-*s  %-7s  %s\n", (int)width, cli_printable(cli, row->address),
               cli_printable(cli, row->role),
               row->position ? arena_printf(&cli->arena, "%" PRIu64, row->position) : "-");
    }
}

static void print_faults(struct cli *cli, const struct cluster_status *status)
{
    size_t first = MAX(status->faults_count, FAULTS_SHOWN) - FAULTS_SHOWN;
    if (status->faults_count > 0)
        puts("\nFound lately, and perhaps mended since:");
    for (size_t i = first; i < status->faults_count; i++) {
        char when[32] = "";
        struct tm local;
        if (localtime_r(&status->faults[i].time.tv_sec, &local))
            strftime(when, sizeof when, "%F %T", &local);
        printf("  %s  %s\n", when, cli_printable(cli, fault_text(&status->faults[i], &cli->arena)));
    }
}

/* A master of release 0.1.0 says nothing of this. */
static void print_use(const struct cluster_status *status)
{
    const struct space_use *use = &status->use;
    const struct cleaning_status *cleaning = &status->cleaning;
    uint64_t preallocated = status->space.preallocated_bytes;
    if (use->live_bytes + use->snapshot_bytes + use->trash_bytes + use->dead_bytes + preallocated ==
        0)
        return;
    printf("Used    %s live, %s snapshots, %s trash, %s dead",
           units_size_rounded(use->live_bytes).text, units_size_rounded(use->snapshot_bytes).text,
           units_size_rounded(use->trash_bytes).text, units_size_rounded(use->dead_bytes).text);
    if (preallocated > 0)
        printf(", %s preallocated", units_size_rounded(preallocated).text);
    putchar('\n');
    if (cleaning->moves > 0 || cleaning->move_rate > 0 || cleaning->writers_wait)
        printf("Cleaner frees %s/s by moving %s/s; %s ready to write%s\n",
               units_size_rounded(cleaning->reclaim_rate).text,
               units_size_rounded(cleaning->move_rate).text,
               units_size_rounded(use->ready_bytes).text,
               cleaning->writers_wait ? ", and writers are waiting" : "");
}

static void print_backups(const struct cluster_status *status)
{
    size_t cut = 0;
    for (size_t i = 0; i < status->backups_count; i++)
        cut += status->backups[i].cut;
    if (status->backups_count == 0)
        return;
    const struct backup_status *latest = &status->backups[status->backups_count - 1];
    uint64_t until_ms = clock_to_ms(clock_wall()) + latest->whole_ms;
    printf("Backups %zu whole, holding %s", status->backups_count - cut,
           units_size_rounded(status->use.backup_bytes).text);
    if (!latest->cut)
        printf(", the latest until %s", place_time_text(clock_from_ms(until_ms)).text);
    if (cut > 0)
        printf("; %zu cut short for lack of room", cut);
    printf("\n");
}

static void print_metalog(const struct cluster_status *status)
{
    const struct metalog_status *metalog = &status->metalog;
    if (metalog->wanted == 0)
        return;
    printf("Metalog %u of %u copies of the metadata on chunkservers, %.1f s behind",
           metalog->copies, metalog->wanted, (double)metalog->behind_ms / 1000);
    bool outdated = metalog->copies < metalog->wanted && status->not_upgraded_count > 0;
    printf("%s\n", outdated ? "; only upgraded ones keep it" : "");
}

static void print_mirrors(struct cli *cli, const struct cluster_status *status)
{
    for (size_t i = 0; i < status->mirrors_count; i++) {
        const struct mirror_status *end = &status->mirrors[i];
        printf("Mirror  %s %s %s: %" PRIu64 " s behind%s%s\n", cli_printable(cli, end->path),
               strcmp(end->role, "source") == 0 ? "to" : "from", cli_printable(cli, end->peer),
               end->lag_ms / 1000, end->late ? ", which is late" : "",
               end->round[0] == '\0' ? "; no round is complete yet" : "");
    }
}

static void print_tiers(struct cli *cli, const struct cluster_status *status)
{
    const struct placement_status *placement = &status->placement;
    for (size_t i = 0; i < status->tiers_count; i++) {
        const struct tier_status *tier = &status->tiers[i];
        printf("Tier    %s: %s free of %s on its disks; chunkservers up: %u of %u\n",
               *tier->label ? cli_printable(cli, tier->label) : "(no label)",
               units_size_rounded(tier->free_bytes).text,
               units_size_rounded(tier->total_bytes).text, tier->live_servers, tier->servers);
    }
    if (placement->misplaced_bytes > placement->spilled_bytes)
        printf("Moving  %s to the places that policies name\n",
               units_size_rounded(placement->misplaced_bytes - placement->spilled_bytes).text);
}

static void print_zones(struct cli *cli, const struct cluster_status *status)
{
    const struct placement_status *placement = &status->placement;
    for (size_t i = 0; i < status->zones_count; i++) {
        const struct zone_status *zone = &status->zones[i];
        printf("Zone    %s ", *zone->name ? cli_printable(cli, zone->name) : "(no name)");
        if (zone->can_be_lost)
            printf("can be lost now");
        else if (zone->sole_metalog && zone->sole_bytes == 0)
            printf("cannot be lost now: no other zone has the metalog");
        else if (zone->sole_bytes == 0)
            printf("may have the only copies of some chunks");
        else
            printf("cannot be lost now: %s%s would go with it",
                   units_size_rounded(zone->sole_bytes).text,
                   zone->sole_metalog ? " and the metalog" : "");
        printf("; chunkservers up: %u of %u\n", zone->live_servers, zone->servers);
    }
    if (placement->behind_bytes > 0)
        printf("Behind  %s has yet to reach another zone, the oldest for %" PRIu64 " s%s\n",
               units_size_rounded(placement->behind_bytes).text, placement->behind_ms / 1000,
               placement->late ? ", which is late" : "");
}

static void print_status(struct cli *cli, const struct cluster_status *status)
{
    const struct chunk_counts *chunks = &status->chunks;
    printf("Cluster %016" PRIx64 " is %s%s.\n", status->cluster,
           status->healthy ? "healthy" : "not healthy",
           status->writable ? "" : ", and takes no writes");
    for (size_t i = 0; i < status->problems_count; i++)
        printf("  - %s\n", cli_printable(cli, status->problems[i]));
    for (size_t i = 0; i < status->mounts_count; i++)
        if (!mount_trouble_is_problem(&status->mounts[i]))
            printf("Note: %s.\n",
                   cli_printable(cli, mount_trouble_text(&status->mounts[i], &cli->arena)));
    for (size_t i = 0; i < status->not_upgraded_count; i++)
        printf("%s%s%s",
               i ? ", " : "New chunks have format 1 until these chunkservers are upgraded: ",
               cli_printable(cli, status->not_upgraded[i]),
               i + 1 < status->not_upgraded_count ? "" : ".\n");
    printf("\nSpace   %s free of %s; copies=%u\n",
           units_size_rounded(status->space.free_bytes).text,
           units_size_rounded(status->space.total_bytes).text, status->copies);
    print_tiers(cli, status);
    print_use(status);
    print_backups(status);
    printf("Data    %s live; inodes: %" PRIu64 ", extents: %" PRIu64 "\n",
           units_size_rounded(chunks->live_bytes).text, status->space.inodes, chunks->extents);
    printf("Chunks  %" PRIu64 ", taking %s for each copy; open: %" PRIu64 ", degraded: %" PRIu64
           ", damaged: %" PRIu64 ", missing: %" PRIu64 "\n",
           chunks->total, units_size_rounded(chunks->stored_bytes).text, chunks->open,
           chunks->degraded, chunks->damaged, chunks->missing);
    if (chunks->fragments > 0)
        printf("Coding  encoded chunks: %" PRIu64 ", being encoded: %" PRIu64
               ", fragments: %" PRIu64 "\n",
               chunks->encoded, chunks->encoding, chunks->fragments);
    if (chunks->hot > 0)
        printf("Hot     chunks that get extra copies for their many readers: %" PRIu64 "\n",
               chunks->hot);
    if (chunks->compressed > 0)
        printf("Saving  %s by compression, which stores %s in %s\n",
               units_size_rounded(chunks->saved_bytes).text,
               units_size_rounded(chunks->compressed_bytes).text,
               units_size_rounded(chunks->compressed_bytes - chunks->saved_bytes).text);
    printf("Safety  can lose %u host%s, or %u rack%s, now\n", status->hosts_can_lose,
           status->hosts_can_lose == 1 ? "" : "s", status->racks_can_lose,
           status->racks_can_lose == 1 ? "" : "s");
    print_zones(cli, status);
    print_metalog(status);
    print_mirrors(cli, status);
    if (status->masters_count > 0)
        print_masters(cli, status);
    if (status->servers_count > 0)
        print_servers(cli, status);
    print_faults(cli, status);
}

int command_status(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct status_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;

    SCOPED_TARGET(target);
    struct cluster_status status;
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = target_call(&target, route_status(), &(struct nothing){0}, &status);
    if (code != 0)
        return target_fail(&target, code);
    if (settings.cli.json)
        cli_print_json(cluster_status_schema(), &status);
    else
        print_status(&cli, &status);
    return status.healthy ? EXIT_DONE : EXIT_FAILED;
}
