/* gfsfs backup: saves a copy of the metadata. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/units.h"
#include "common/disk/image.h"
#include "common/env/clock.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/local_draft.h"
#include "fuse/cli/base/place.h"
#include "fuse/cli/base/target.h"
#include "fuse/mount/mount_table.h"

enum {
    TRIES = 3,
    HEAD_BYTES = 1024, /* an image has its head within these */
};

struct backup_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct backup_settings),
    CLI_CALL_OPTIONS(struct backup_settings, "30s"),
};

static const struct option_table table = {
    .program = "gfsfs backup",
    .usage = "TARGET FILE",
    .summary =
        "Saves the whole cluster's metadata, as it is at one instant, while the cluster goes "
        "on serving.\nFILE is replaced only by a complete backup; - is standard output. "
        "`gfsfs-master --restore` reads it.\nThe cluster keeps the data that it points to for "
        "the master's backup_time, and the command prints until when.",
    .example = "gfsfs backup /mnt/gfsfs /var/backups/gfsfs-metadata",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

struct download {
    const char *name;
    int fd;
    struct image_reader *reader;
    uint64_t bytes;
    struct image_head head;
};

static int consume(void *context, const uint8_t *data, size_t length, struct error *error)
{
    struct download *download = context;
    int code = image_read(download->reader, data, length, error);
    if (code < 0)
        return error_wrap(error, code, "what the master sent");
    download->bytes += length;
    while (length > 0) {
        ssize_t written = write(download->fd, data, length);
        if (written < 0)
            return error_from_errno(error, "cannot write %s", download->name);
        data += written;
        length -= (size_t)written;
    }
    return 0;
}

static int fetch_once(struct target *target, struct download *download)
{
    struct error *error = &target->cli->error;
    int code =
        target_call(target, route_master_list(), &(struct nothing){0}, &(struct master_list){0});
    if (code < 0)
        return code;
    download->reader = image_reader_new(NULL, NULL);
    const struct http_peer leader = {master_link_address(target->link), target->timeout_ms};
    const struct http_request request = {.method = "GET",
                                         .target = IMAGE_PATH,
                                         .to_master = true,
                                         .consume = consume,
                                         .context = download};
    code = http_client_request(target->http, &leader, &request, NULL, error);
    if (code == 0 && image_read_end(download->reader, &download->head, error) < 0)
        code = error_wrap(error, -E_UNREACHABLE, "what the master sent");
    image_reader_free(download->reader);
    return code;
}

/* Starts again if the master falls, unless bytes have gone where they cannot be taken back. */
static int fetch(struct target *target, struct download *download, bool rewindable)
{
    const struct caller caller = {.deadline_ms =
                                      target->timeout_ms ? clock_ms() + target->timeout_ms : 0};
    struct backoff backoff = {0};
    for (unsigned tries = 1;; tries++) {
        int code = fetch_once(target, download);
        while (code == -E_BUSY && download->bytes == 0 && backoff_wait(&backoff, 100, &caller) == 0)
            code = fetch_once(target, download);
        bool passing = code == -E_UNREACHABLE || code == -E_STANDBY || code == -E_BUSY;
        if (!passing || tries == TRIES || (download->bytes > 0 && !rewindable))
            return code;
        if (rewindable && (ftruncate(download->fd, 0) < 0 || lseek(download->fd, 0, SEEK_SET) < 0))
            return error_from_errno(&target->cli->error, "cannot write %s", download->name);
        download->bytes = 0;
    }
}

static int take_head(void *head, const struct image_block *block, struct error *error)
{
    (void)error;
    if (block->head)
        *(struct image_head *)head = *block->head;
    return 0;
}

/* A master that has lost its store, or has an old one, is just when the last backup is needed. */
static int check_replaceable(const struct download *download, struct error *error)
{
    uint8_t start[HEAD_BYTES];
    int fd = open(download->name, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT ? 0
                               : error_from_errno(error, "cannot read the old %s", download->name);
    ssize_t length = read(fd, start, sizeof start);
    close(fd);
    struct image_head old = {0};
    struct image_reader *reader = image_reader_new(take_head, &old);
    image_read(reader, start, (size_t)MAX(length, 0), NULL);
    image_reader_free(reader);
    bool same = old.cluster == download->head.cluster;
    if (old.cluster == 0 || (same && old.position <= download->head.position))
        return 0;
    return error_set(
        error, -EEXIST,
        "%s is a backup of %s, so it is kept; see `gfsfs status`, and name another file "
        "if this master is the right one",
        download->name, same ? "a later state than this master has" : "another cluster");
}

static void warn_if_inside(struct cli *cli, int fd)
{
    struct stat status;
    struct mount_table mounts;
    if (fstat(fd, &status) == 0 && mount_table_read(&cli->arena, &mounts, NULL) == 0 &&
        mount_table_of(&mounts, status.st_dev))
        cli_say(table.program, "the backup is inside a gfsfs mount; keep a copy where it can be "
                               "read without that cluster's master");
}

static int save(struct target *target, struct download *download)
{
    struct cli *cli = target->cli;
    struct stat old;
    if (stat(download->name, &old) == 0 && !S_ISREG(old.st_mode))
        return error_set(&cli->error, -EEXIST,
                         "%s is not a regular file; name one, or - for standard output",
                         download->name);
    const char *name;
    struct local_draft draft;
    int folder = local_draft_open_directory(download->name, &cli->arena, &name);
    if (folder < 0 || local_draft_begin(&draft, folder) < 0) {
        int code = error_from_errno(&cli->error, "cannot create %s", download->name);
        if (folder >= 0)
            close(folder);
        return code;
    }
    download->fd = draft.fd;
    warn_if_inside(cli, download->fd);
    int code = fetch(target, download, true);
    if (code == 0)
        code = check_replaceable(download, &cli->error);
    if (code == 0 &&
        (local_draft_install(&draft, name) < 0 || local_draft_flush_directory(folder) < 0))
        code = error_from_errno(&cli->error, "cannot write %s", download->name);
    local_draft_end(&draft);
    close(folder);
    return code;
}

/* For how long the cluster keeps the backup's chunks, and a sentence on that. */
static const char *ask_life(struct target *target, struct backup_report *report)
{
    struct arena *arena = &target->cli->arena;
    struct backup_list list;
    uint64_t asked_ms = clock_to_ms(clock_wall());
    if (target_call(target, route_backup_list(), &(struct nothing){0}, &list) != 0)
        return arena_printf(arena, "The master does not say for how long it stays whole: %s",
                            cli_printable(target->cli, target->cli->error.message));
    for (size_t i = 0; i < list.backups_count; i++) {
        if (list.backups[i].position != report->position)
            continue;
        if (list.backups[i].cut)
            return "It may miss data already, because the cluster has run out of room.";
        report->whole_ms = list.backups[i].whole_ms;
        report->whole_until = clock_from_ms(asked_ms + report->whole_ms);
        return arena_printf(arena, "It stays whole until %s, unless the cluster runs out of room.",
                            place_time_text(report->whole_until).text);
    }
    return "Its data is not being kept: the master's backup_time is 0, or it takes no changes.";
}

int command_backup(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct backup_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET FILE"))
        return cli.status;
    struct download download = {.name = cli.operands.items[1]};
    bool piped = strcmp(download.name, "-") == 0 || strcmp(download.name, "/dev/stdout") == 0;
    if (piped && (settings.cli.json || isatty(STDOUT_FILENO)))
        return cli_refuse(&cli, "with -, redirect standard output, and leave --json out");
    if (piped)
        download = (struct download){.name = "standard output", .fd = STDOUT_FILENO};

    SCOPED_TARGET(target);
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = piped ? fetch(&target, &download, false) : save(&target, &download);
    if (code != 0)
        return target_fail(&target, code);
    const struct image_head *head = &download.head;
    struct backup_report report = {head->store_format, head->cluster, head->position, head->inodes,
                                   .taken = head->taken};
    const char *life = ask_life(&target, &report);
    if (settings.cli.json)
        cli_print_json(backup_report_schema(), &report);
    else if (piped)
        cli_say(table.program, "%s", life);
    else
        printf("Saved %" PRIu64 " inodes, at log position %" PRIu64 ", in %s (%s).\n%s\n",
               download.head.inodes, download.head.position, cli_printable(&cli, download.name),
               units_size_rounded(download.bytes).text, life);
    return EXIT_DONE;
}
