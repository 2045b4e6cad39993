/* gfsfs get and gfsfs cat.
 *
 * Below the directory that the user names, every local call takes the descriptor of a directory and
 * one checked name, and follows no symlink. So nothing that a server says leads out of there. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/wire/names.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/local_draft.h"
#include "fuse/cli/base/place.h"
#include "fuse/cli/transfer/crew.h"
#include "fuse/cli/transfer/digest.h"
#include "fuse/cli/transfer/receive.h"
#include "fuse/cli/transfer/remote.h"

enum {
    TRIES = 3 /* for a file that is written to meanwhile */
};

static const struct option_spec get_options[] = {
    TRANSFER_FLAG("recursive", recursive, "false", 'r', "download directories, and all in them"),
    TRANSFER_REPORT_OPTIONS,
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table get_table = {
    .program = "gfsfs get",
    .usage = "[-r] [-v] TARGET... LOCAL",
    .summary =
        "Downloads files, with their modes and times, and needs no mount. Each appears whole "
        "and verified, or\nnot at all. If LOCAL is a directory, they go into it. - is "
        "standard output.",
    .example = "gfsfs get -r master1:/backup/photos .",
    .options = get_options,
    .option_count = G_N_ELEMENTS(get_options),
};

static const struct option_spec cat_options[] = {
    TRANSFER_REPORT_OPTIONS,
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table cat_table = {
    .program = "gfsfs cat",
    .usage = "[-v] TARGET...",
    .summary = "Writes files to standard output, and needs no mount. Exits 1 if one does not have "
               "the SHA-256 that\nit was uploaded with.",
    .example = "gfsfs cat master1:/backup/etc.tar | tar t",
    .options = cat_options,
    .option_count = G_N_ELEMENTS(cat_options),
};

static void note_arrival(struct transfer *transfer, const char *from, const char *to,
                         const struct reception *reception)
{
    transfer->monitor.files++;
    transfer_note(transfer, "%s -> %s: %s, SHA-256 %s, %s", from, to,
                  units_size_rounded(reception->attr.size).text,
                  digest_text(&reception->digest).text,
                  reception->verified ? "verified" : "none is stored to compare with");
}

static int refuse_changing(struct error *error)
{
    return error_set(error, -EAGAIN,
                     "it is being written to; try again, get it from a snapshot, or take it as it "
                     "comes with `gfsfs cat`");
}

static int receive_steadily(struct item *item, struct reception *reception, struct error *error)
{
    for (unsigned tries = 0; tries < TRIES; tries++) {
        if (tries > 0 && ftruncate(reception->fd, 0) < 0)
            return transfer_local_error(error, "writing");
        int code = receive_file(item->transfer, item->attr.ino, reception, error);
        if (code != -EAGAIN)
            return code;
    }
    return refuse_changing(error);
}

/* Filesystems such as FAT refuse modes, and a directory may be another user's. */
static int copy_attributes(int fd, const struct attr *attr, mode_t kept, struct error *error)
{
    const struct timespec times[] = {attr->atime, attr->mtime};
    if ((fchmod(fd, attr->mode & kept) < 0 && errno != EPERM && errno != EOPNOTSUPP) ||
        (futimens(fd, times) < 0 && errno != EPERM))
        return transfer_local_error(error, "setting its mode and times");
    return 0;
}

static int get_file(struct item *item, struct error *error)
{
    int code = remote_check_access(item->transfer, &item->attr, R_OK, error);
    if (code < 0)
        return code;
    struct local_draft draft;
    if (local_draft_begin(&draft, item->parent->fd) < 0)
        return transfer_local_error(error, "creating it");
    struct reception reception = {.mode = RECEIVE_FILE, .fd = draft.fd};
    code = receive_steadily(item, &reception, error);
    /* The file is the caller's now, so setuid and setgid would lend out the wrong rights. */
    if (code == 0)
        code = copy_attributes(draft.fd, &reception.attr, ACCESSPERMS, error);
    if (code == 0 && local_draft_install(&draft, item->local_name) < 0)
        code = transfer_local_error(error, "saving it");
    local_draft_end(&draft);
    if (code == 0)
        note_arrival(item->transfer, item->remote_path, item->local_path, &reception);
    return code;
}

static int get_symlink(struct item *item, struct error *error)
{
    g_autoptr(GString) target = g_string_new(NULL);
    int code =
        client_readlink(item->transfer->client, CALLER(item->transfer), item->attr.ino, target);
    if (code < 0)
        return code;
    int directory = item->parent->fd;
    g_autofree char *draft = g_strdup_printf(".gfsfs-%016" PRIx64, random_id());
    const struct timespec times[] = {item->attr.atime, item->attr.mtime};
    if (symlinkat(target->str, directory, draft) < 0)
        return transfer_local_error(error, "creating it");
    if (utimensat(directory, draft, times, AT_SYMLINK_NOFOLLOW) == 0 &&
        renameat(directory, draft, directory, item->local_name) == 0)
        return 0;
    code = transfer_local_error(error, "saving it");
    unlinkat(directory, draft, 0);
    return code;
}

static int flush_directory(struct item *item, struct error *error)
{
    return local_draft_flush_directory(item->fd) < 0 ? transfer_local_error(error, "flushing it")
                                                     : 0;
}

static int finish_directory(struct item *item, struct error *error)
{
    int code = flush_directory(item, error);
    return code < 0
               ? code
               : copy_attributes(item->fd, &item->attr, ACCESSPERMS | S_ISVTX | S_ISGID, error);
}

/* It stays open to its owner until it is finished. */
static int make_directory(struct item *item, struct error *error)
{
    int parent = item->parent->fd;
    if (mkdirat(parent, item->local_name, (item->attr.mode & ACCESSPERMS) | S_IRWXU) < 0 &&
        errno != EEXIST)
        return transfer_local_error(error, "creating it");
    item->fd = openat(parent, item->local_name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (item->fd < 0 && (errno == ENOTDIR || errno == ELOOP))
        return error_set(error, -ENOTDIR,
                         "a file or a symlink has that name; remove it, or choose another");
    if (item->fd < 0 || fstat(item->fd, &item->status) < 0)
        return transfer_local_error(error, "opening it");
    /* With DIR/. only the contents are meant. */
    bool contents = strcmp(item->local_name, ".") == 0;
    item->finish = contents ? flush_directory : finish_directory;
    if (!contents && (item->status.st_mode & S_IRWXU) != S_IRWXU)
        fchmod(item->fd, (item->status.st_mode & ALLPERMS) | S_IRWXU);
    return 0;
}

static void get_item(struct item *item);

static void get_entry(void *parent, const char *name, const struct attr *attr)
{
    struct item *item = item_new_child(parent, name);
    item->attr = *attr;
    item->entered = true;
    get_item(item);
}

static int get_directory(struct item *item, struct error *error)
{
    if (!item->transfer->settings->recursive)
        return error_set(error, -EISDIR, "it is a directory; add -r");
    if (item_is_same_directory(item_top(item), item->attr.ino))
        return error_set(error, -ELOOP, "it would go into itself; choose a LOCAL outside it");
    int code = item_check_depth(item, error);
    if (code == 0)
        code = remote_check_access(item->transfer, &item->attr, R_OK | X_OK, error);
    if (code == 0)
        code = make_directory(item, error);
    return code < 0 ? code : remote_list(item->transfer, &item->attr, get_entry, item, error);
}

/* Takes the reference. */
static void get_item(struct item *item)
{
    uint32_t mode = item->attr.mode;
    if (S_ISREG(mode) || S_ISLNK(mode)) {
        item->finish = S_ISREG(mode) ? get_file : get_symlink;
        crew_submit(item, item->attr.allocated);
        return;
    }
    struct error error = {0};
    int code = S_ISDIR(mode)
                   ? get_directory(item, &error)
                   : error_set(&error, -EINVAL,
                               "it is a FIFO, a socket or a device; copy it through a mount");
    item_report(item, code, &error);
    item_release(item);
}

/* The bytes that the progress bar can expect. */
static uint64_t measure(struct transfer *transfer, const char *text, const struct attr *attr)
{
    if (!S_ISDIR(attr->mode) || !transfer->monitor.draws)
        return attr->allocated;
    SCOPED_PLACE(place);
    struct usage_report usage = {0};
    if (place_open(&place, transfer->cli, text, transfer->settings->cli.timeout_ms) == 0)
        target_call(&place.target, route_usage(),
                    &(struct usage_request){.ino = attr->ino, .actor = transfer->actor}, &usage);
    return usage.bytes;
}

/* False for a root, and for a path that ends in . or .. */
static bool has_name(const char *text, const char *last)
{
    const char *path = place_is_remote(text) ? text + strcspn(text, "/") : text;
    return path[strspn(path, "/")] != '\0' && name_check(last, NULL) == 0;
}

static int get_operand(struct transfer *transfer, const char *text, const char *local, bool inside,
                       struct error *error)
{
    struct arena *arena = &transfer->cli->arena;
    struct remote_file source;
    int code = remote_find(transfer, text, REMOTE_FOLLOW, &source, error);
    if (code < 0)
        return code;
    struct item model = {.transfer = transfer,
                         .verb = "download",
                         .remote_path = (char *)text,
                         .local_path = (char *)local,
                         .attr = source.attr};
    /* The name that the user wrote, and not one that a symlink has led to. */
    g_autofree char *written = g_path_get_basename(text);
    const char *name = has_name(text, written) ? written : ".";
    if (inside && strcmp(name, ".") != 0) {
        model.local_path = (char *)path_join(arena, local, name);
        code = transfer_claim_name(transfer, name, error);
    } else if (!inside && g_str_has_suffix(local, "/") && !S_ISDIR(source.attr.mode)) {
        code = error_set(error, -ENOTDIR, "there is no directory %s; make it first", local);
    }
    if (code < 0)
        return code;
    g_autofree char *whole = g_strdup(local);
    for (size_t end = strlen(whole); end > 1 && whole[end - 1] == '/'; end--)
        whole[end - 1] = '\0';
    int fd = inside ? open(local, O_PATH | O_DIRECTORY | O_CLOEXEC)
                    : local_draft_open_directory(whole, arena, &name);
    if (fd < 0)
        return transfer_local_error(error, "opening the local directory");
    model.local_name = (char *)name;
    transfer->monitor.total += measure(transfer, text, &source.attr);
    struct item *item = item_new_top(&model, &source.parent, fd);
    item->parent->finish = flush_directory;
    item->parent->remote_path = g_strdup(text);
    get_item(item);
    return 0;
}

struct output {
    const char *name;
    int fd;
    bool lenient; /* a file that is written to meanwhile is no failure */
    size_t count; /* of TARGETs */
};

static int stream_operand(struct transfer *transfer, const char *text, const struct output *output,
                          struct error *error)
{
    struct remote_file source;
    int code = remote_find(transfer, text, REMOTE_FOLLOW, &source, error);
    if (code == 0 && !S_ISREG(source.attr.mode))
        code =
            error_set(error, -EINVAL, "it is %s; name a file",
                      S_ISDIR(source.attr.mode) ? "a directory" : "a FIFO, a socket or a device");
    if (code == 0)
        code = remote_check_access(transfer, &source.attr, R_OK, error);
    if (code < 0)
        return code;
    transfer->monitor.total += source.attr.size;
    struct reception reception = {.mode = RECEIVE_STREAM, .fd = output->fd};
    code = receive_file(transfer, source.attr.ino, &reception, error);
    if (code == 0)
        note_arrival(transfer, text, output->name, &reception);
    if (code != -EAGAIN)
        return code;
    if (!output->lenient)
        return refuse_changing(error);
    monitor_say(&transfer->monitor, transfer->cli->table->program,
                arena_printf(&transfer->cli->arena, "%s was written to while it was read", text));
    return 0;
}

static void stream_all(struct transfer *transfer, void *context)
{
    const struct output *output = context;
    for (size_t i = 0; i < output->count && !transfer_is_stopping(transfer); i++) {
        const char *text = transfer->cli->operands.items[i];
        struct error error = {0};
        transfer_report(transfer, stream_operand(transfer, text, output, &error), &error,
                        "cannot read %s", text);
    }
}

static int run_streams(struct cli *cli, struct transfer_settings *settings, struct output output)
{
    /* The bar would be mixed into the output, or into that of the next program. */
    struct stat status;
    if (isatty(output.fd) || (fstat(output.fd, &status) == 0 && S_ISFIFO(status.st_mode)))
        settings->progress = false;
    return transfer_run(cli, settings, stream_all, &output);
}

static void get_all(struct transfer *transfer, void *context)
{
    const bool *inside = context;
    const struct option_texts *operands = &transfer->cli->operands;
    size_t count = operands->items_count - 1;
    for (size_t i = 0; i < count && !transfer_is_stopping(transfer); i++) {
        struct error error = {0};
        int code =
            get_operand(transfer, operands->items[i], operands->items[count], *inside, &error);
        transfer_report(transfer, code, &error, "cannot download %s to %s", operands->items[i],
                        operands->items[count]);
    }
}

int command_get(int argc, char **argv)
{
    SCOPED_CLI(cli, &get_table);
    struct transfer_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET... LOCAL"))
        return cli.status;
    size_t count = cli.operands.items_count - 1;
    const char *local = cli.operands.items[count];
    if (strcmp(local, "-") == 0 || strcmp(local, "/dev/stdout") == 0)
        return run_streams(&cli, &settings,
                           (struct output){"standard output", STDOUT_FILENO, .count = count});
    struct stat status;
    bool exists = stat(local, &status) == 0;
    bool inside = exists && S_ISDIR(status.st_mode);
    if (!exists && strstr(local, ":/") && source_is_meant(local))
        return cli_refuse(&cli, "LOCAL comes last, and %s looks like a TARGET", local);
    if (!inside && count > 1)
        return cli_refuse(&cli, "with several TARGETs, %s must be a directory", local);
    if (!exists || inside || S_ISREG(status.st_mode))
        return transfer_run(&cli, &settings, get_all, &inside);

    /* A device or a FIFO is written to, never replaced. */
    int fd = open(local, O_WRONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0) {
        transfer_local_error(&cli.error, local);
        return cli_fail(&cli);
    }
    int result = run_streams(&cli, &settings, (struct output){local, fd, .count = count});
    close(fd);
    return result;
}

int command_cat(int argc, char **argv)
{
    SCOPED_CLI(cli, &cat_table);
    struct transfer_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET..."))
        return cli.status;
    return run_streams(
        &cli, &settings,
        (struct output){"standard output", STDOUT_FILENO, true, cli.operands.items_count});
}
