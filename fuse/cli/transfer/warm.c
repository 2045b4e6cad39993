/* gfsfs warm: has a mount fetch files into its disk cache. */
#include <fcntl.h>
#include <fts.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/base/units.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"
#include "fuse/cli/transfer/monitor.h"
#include "fuse/mount/control.h"

struct warm_settings {
    uint64_t jobs;
    bool quiet;
};

static const struct option_spec options[] = {
    {"jobs", OPTION_NUMBER, offsetof(struct warm_settings, jobs), "8", .help = "fetches at once",
     .min = 1, .max = 64},
    {"quiet", OPTION_BOOL, offsetof(struct warm_settings, quiet), "false",
     .help = "print only errors", .letter = 'q'},
};

static const struct option_table table = {
    .program = "gfsfs warm",
    .usage = "PATH... [--jobs N] [--quiet]",
    .summary = "Fetches files, and all that is below directories, into the disk cache of the mount "
               "that they\n"
               "are in. What has been read least lately makes way.",
    .example = "gfsfs warm /mnt/data/images",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

struct warm_file {
    char *path;
    uint64_t size;
};

struct warming {
    struct monitor monitor;
    GArray *files; /* of struct warm_file */
    _Atomic bool failed, refused;

    pthread_mutex_t mutex; /* guards the place of the next piece of work */
    guint file;
    uint64_t offset;
};

static void fail(struct warming *warming, const char *path, int number)
{
    g_autofree char *message = g_strdup_printf("%s: %s", path, g_strerror(number));
    monitor_say(&warming->monitor, table.program, message);
    warming->failed = true;
}

static void walk(struct warming *warming, const char *top)
{
    char *tops[] = {(char *)top, NULL};
    FTS *tree = fts_open(tops, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR | FTS_XDEV, NULL);
    for (const FTSENT *each;
         tree && !monitor_is_interrupted(&warming->monitor) && (each = fts_read(tree));) {
        if (each->fts_info == FTS_DNR || each->fts_info == FTS_ERR || each->fts_info == FTS_NS)
            fail(warming, each->fts_path, each->fts_errno);
        if (each->fts_info != FTS_F || each->fts_statp->st_size == 0)
            continue;
        const struct warm_file file = {g_strdup(each->fts_path),
                                       (uint64_t)each->fts_statp->st_size};
        g_array_append_val(warming->files, file);
        warming->monitor.total += file.size;
    }
    if (tree)
        fts_close(tree);
    else
        fail(warming, top, errno);
}

/* NULL when there is no more. */
static const struct warm_file *take_work(struct warming *warming, uint64_t *offset)
{
    pthread_mutex_lock(&warming->mutex);
    const struct warm_file *file =
        warming->file < warming->files->len
            ? &g_array_index(warming->files, struct warm_file, warming->file)
            : NULL;
    *offset = warming->offset;
    warming->offset += CONTROL_WARM_BYTES;
    if (file && warming->offset >= file->size) {
        warming->file++;
        warming->offset = 0;
    }
    pthread_mutex_unlock(&warming->mutex);
    return warming->refused || monitor_is_interrupted(&warming->monitor) ? NULL : file;
}

static void *work(void *context)
{
    struct warming *warming = context;
    uint64_t offset;
    for (const struct warm_file *file; (file = take_work(warming, &offset));) {
        int fd = open(file->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
        int number = fd < 0 || ioctl(fd, CONTROL_WARM, &offset) < 0 ? errno : 0;
        if (fd >= 0)
            close(fd);
        if (number == ENOTTY || number == ENODEV)
            warming->refused = true;
        else if (number != 0 && (fd >= 0 || offset == 0))
            fail(warming, file->path, number);
        warming->monitor.moved += number ? 0 : MIN(file->size - offset, CONTROL_WARM_BYTES);
        warming->monitor.files += number == 0 && offset == 0;
    }
    return NULL;
}

static void run(struct warming *warming, const struct option_texts *paths, uint64_t jobs)
{
    for (size_t i = 0; i < paths->items_count; i++)
        walk(warming, paths->items[i]);
    g_autofree pthread_t *threads = g_new(pthread_t, jobs);
    size_t started = 0;
    while (started + 1 < jobs && pthread_create(&threads[started], NULL, work, warming) == 0)
        started++;
    work(warming);
    while (started > 0)
        pthread_join(threads[--started], NULL);
    for (guint i = 0; i < warming->files->len; i++)
        g_free(g_array_index(warming->files, struct warm_file, i).path);
}

int command_warm(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct warm_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "PATH..."))
        return cli.status;
    uint64_t room = UINT64_MAX;
    for (size_t i = 0; i < cli.operands.items_count; i++) {
        uint64_t size = 0;
        int fd = target_open_mounted(&cli, cli.operands.items[i], O_RDONLY | O_NONBLOCK);
        if (fd < 0)
            return cli_fail(&cli);
        bool cached = ioctl(fd, CONTROL_CACHE_SIZE, &size) == 0 && size > 0;
        close(fd);
        if (!cached) {
            error_set(&cli.error, -ENODEV,
                      "%s: its mount has no disk cache; mount with -o cache_dir=DIR",
                      cli.operands.items[i]);
            return cli_fail(&cli);
        }
        room = MIN(room, size);
    }

    g_autoptr(GArray) files = g_array_new(false, false, sizeof(struct warm_file));
    struct warming warming = {.files = files, .mutex = PTHREAD_MUTEX_INITIALIZER};
    monitor_start(&warming.monitor, !settings.quiet && isatty(STDERR_FILENO), false);
    run(&warming, &cli.operands, settings.jobs);
    monitor_stop(&warming.monitor, false);
    if (warming.refused) {
        error_set(&cli.error, -ENODEV,
                  "the disk cache takes no more: it is full or has failed, or another mount fills "
                  "it; see the mount's log");
        return cli_fail(&cli);
    }
    uint64_t count = warming.monitor.files, bytes = warming.monitor.moved;
    if (!settings.quiet)
        printf("Fetched %s in %" PRIu64 " file%s.\n", units_size_rounded(bytes).text, count,
               count == 1 ? "" : "s");
    if (bytes > room)
        cli_say(table.program,
                "that is more than the cache_size of %s, so only the last part has stayed",
                units_size_rounded(room).text);
    return warming.failed ? EXIT_FAILED : EXIT_DONE;
}
