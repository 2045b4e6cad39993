#include "fuse/cli/files/schedule.h"

#include <stdio.h>
#include <string.h>

#include "common/base/units.h"
#include "fuse/cli/base/place.h"

struct schedule_settings {
    struct cli_settings cli;
    const char *name;
    uint64_t every_ms, keep;
    bool off, protect, replace, schedule;
};

#define AT(field) offsetof(struct schedule_settings, field)
static const struct option_spec schedule_options[] = {
    {"name", OPTION_TEXT, AT(name), SCHEDULE_DEFAULT,
     .help = "which of the directory's schedules; its snapshots are called after it",
     .value = "NAME"},
    {"every", OPTION_DURATION, AT(every_ms), NULL, .help = "take a snapshot this often",
     .min = 1000},
    {"keep", OPTION_NUMBER, AT(keep), "24", .help = "how many of them to keep", .min = 1,
     .max = 1000},
    {"protect", OPTION_BOOL, AT(protect), "false",
     .help = "let only an administrator change it, or delete its snapshots"},
    {"replace", OPTION_BOOL, AT(replace), "false",
     .help = "change its interval even if that deletes snapshots"},
    {"off", OPTION_BOOL, AT(off), "false", .help = "end the schedule, and keep its snapshots"},
    CLI_CALL_OPTIONS(struct schedule_settings, "60s"),
};

static const struct option_table schedule_table = {
    "gfsfs snapshot schedule",
    "DIR [--name NAME] --every TIME [--keep N] [--protect] | --off",
    "Has the master keep a rolling history of a directory, which can have several schedules. Each\n"
    "deletes only the snapshots that it took.",
    .example = "gfsfs snapshot schedule /mnt/gfsfs/project --name hourly --every 1h --keep 24",
    .options = schedule_options,
    .option_count = G_N_ELEMENTS(schedule_options)};

static const struct option_spec protect_options[] = {
    {"schedule", OPTION_BOOL, AT(schedule), "false",
     .help = "NAME is a schedule: protect that, with all its snapshots"},
    {"off", OPTION_BOOL, AT(off), "false", .help = "lift the protection"},
    CLI_CALL_OPTIONS(struct schedule_settings, "60s"),
};

static const struct option_table protect_table = {
    "gfsfs snapshot protect",
    "DIR NAME [--schedule] [--off]",
    "Keeps a snapshot from being deleted by its schedule, or by anyone but an administrator.",
    .example = "gfsfs snapshot protect /mnt/gfsfs/project before-upgrade",
    .options = protect_options,
    .option_count = G_N_ELEMENTS(protect_options)};

const char *schedule_text(const struct schedule_info *schedule, struct arena *arena)
{
    if (schedule->every_ms == 0)
        return arena_printf(arena, "Schedule %s has ended, and its snapshots stay protected.",
                            schedule->name);
    return arena_printf(arena, "Schedule %s%s: one is taken every %s, and the last %u are kept.",
                        schedule->name, schedule->protect ? " (protected)" : "",
                        units_duration_text(schedule->every_ms).text, schedule->keep);
}

/* What a directory has under the name of one schedule. */
struct present {
    struct schedule_info schedule; /* zeroed if there is none */
    const char **snapshots;        /* that it would delete in time, oldest first */
    size_t snapshots_count;
};

static struct present find_present(const struct snapshot_list *list, const char *name,
                                   struct arena *arena)
{
    struct present present = {0};
    bool named = list->schedules_max != 0;
    if (!named)
        present.schedule = (struct schedule_info){name, list->every_ms, .keep = list->keep};
    for (size_t i = 0; i < list->schedules_count; i++)
        if (strcmp(list->schedules[i].name, name) == 0)
            present.schedule = list->schedules[i];
    for (size_t i = 0; i < list->snapshots_count; i++) {
        const struct snapshot_info *each = &list->snapshots[i];
        if (each->scheduled && (!named || strcmp(each->schedule, name) == 0))
            *ARENA_PUSH(arena, present.snapshots) = each->name;
    }
    return present;
}

/* The snapshots that go at once if the schedule keeps so many from now on; NULL for none. */
static const char *doomed_text(struct cli *cli, const struct present *present, uint64_t keep)
{
    bool ran = present->schedule.every_ms != 0;
    if (present->snapshots_count <= keep || (ran && present->schedule.keep <= keep))
        return NULL;
    size_t count = present->snapshots_count - keep;
    return count == 1 ? arena_printf(&cli->arena, "the snapshot %s", present->snapshots[0])
                      : arena_printf(&cli->arena, "the %zu snapshots from %s to %s", count,
                                     present->snapshots[0], present->snapshots[count - 1]);
}

static void tell(struct cli *cli, const struct schedule_settings *settings,
                 const struct schedule_info *old, const char *doomed)
{
    const char *program = cli->table->program;
    if (settings->off && old->protect)
        cli_say(program, "the snapshots of the schedule %s stay protected", settings->name);
    if (!settings->off && old->every_ms != 0 &&
        (old->every_ms != settings->every_ms || old->keep != settings->keep))
        cli_say(program, "this replaces the schedule %s, which took one every %s and kept %u",
                settings->name, units_duration_text(old->every_ms).text, old->keep);
    if (doomed)
        cli_say(program, "%s will be deleted", doomed);
}

static int set_schedule(struct cli *cli, struct place *place,
                        const struct schedule_settings *settings)
{
    struct snapshot_list list = {0};
    int code = place_call(place, route_snapshot_list(),
                          &(struct snapshot_request){place->ino, .actor = place->actor},
                          &cli->arena, &list);
    if (code < 0)
        return code;
    if (list.schedules_max == 0 &&
        (settings->protect || strcmp(settings->name, SCHEDULE_DEFAULT) != 0))
        return error_set(&cli->error, -EOPNOTSUPP,
                         "the master must be upgraded before it takes --name or --protect");
    const struct present present = find_present(&list, settings->name, &cli->arena);
    const struct schedule_info *old = &present.schedule;
    if (settings->off && !old->name && list.schedules_count > 0)
        return error_set(&cli->error, -ENOENT,
                         "%s has no schedule %s, but it has others, such as %s", place->text,
                         settings->name, list.schedules[0].name);
    const char *doomed = settings->off ? NULL : doomed_text(cli, &present, settings->keep);
    if (doomed && old->every_ms != settings->every_ms && !settings->replace)
        return error_set(&cli->error, -EEXIST,
                         "replacing the schedule %s would delete %s; add a second schedule with "
                         "--name NAME, or go ahead with --replace",
                         settings->name, doomed);
    const struct schedule_request request = {place->ino,         place->actor,
                                             settings->every_ms, (uint32_t)settings->keep,
                                             settings->name,     settings->protect};
    code =
        place_call(place, route_snapshot_schedule(), &request, &cli->arena, &(struct nothing){0});
    if (code == 0)
        tell(cli, settings, old, doomed);
    return code;
}

int schedule_command(int argc, char **argv)
{
    SCOPED_CLI(cli, &schedule_table);
    struct schedule_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;
    if (settings.off == (settings.every_ms != 0))
        return cli_refuse(&cli, "give either --every TIME or --off");
    if (settings.off && settings.protect)
        return cli_refuse(&cli, "--protect goes with --every");
    if (settings.name[0] == '\0')
        return cli_refuse(&cli, "--name is empty");
    SCOPED_PLACE(place);
    int code = place_open(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = set_schedule(&cli, &place, &settings);
    return code < 0 ? target_fail(&place.target, code) : EXIT_DONE;
}

int schedule_protect_command(int argc, char **argv)
{
    SCOPED_CLI(cli, &protect_table);
    struct schedule_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "DIR NAME"))
        return cli.status;
    SCOPED_PLACE(place);
    int code = place_open(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    const struct protect_request request = {place.ino, place.actor, cli.operands.items[1],
                                            settings.schedule, settings.off};
    if (code == 0)
        code = place_call(&place, route_snapshot_protect(), &request, &cli.arena,
                          &(struct nothing){0});
    return code < 0 ? target_fail(&place.target, code) : EXIT_DONE;
}
