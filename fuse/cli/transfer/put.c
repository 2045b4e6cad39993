/* gfsfs put and gfsfs append. */
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "common/base/paths.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/transfer/remote.h"
#include "fuse/cli/transfer/send.h"

#define VERIFY_OPTION                                                                              \
    TRANSFER_FLAG("verify", verify, "true", 0,                                                     \
                  "read the bytes back and compare their SHA-256 before they appear")

static const struct option_spec put_options[] = {
    TRANSFER_FLAG("recursive", recursive, "false", 'r', "upload directories, and all in them"),
    VERIFY_OPTION,
    TRANSFER_REPORT_OPTIONS,
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table put_table = {
    .program = "gfsfs put",
    .usage = "[-r] [-v] LOCAL... TARGET",
    .summary =
        "Uploads files, with their modes and times, and needs no mount. Each appears whole or "
        "not at all.\nIf TARGET is a directory, they go into it. - is standard input.",
    .example = "gfsfs put -r ~/photos master1:/backup/",
    .options = put_options,
    .option_count = G_N_ELEMENTS(put_options),
};

static const struct option_spec append_options[] = {
    VERIFY_OPTION,
    TRANSFER_REPORT_OPTIONS,
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table append_table = {
    .program = "gfsfs append",
    .usage = "[-v] LOCAL TARGET",
    .summary = "Adds all of LOCAL to the end of a file, in one piece and once, and needs no mount. "
               "The file is\nmade if it is missing. - is standard input.",
    .example = "date | gfsfs append - master1:/logs/boots",
    .options = append_options,
    .option_count = G_N_ELEMENTS(append_options),
};

static bool is_standard_input(const char *local)
{
    return strcmp(local, "-") == 0;
}

/* The bytes that the progress bar can expect. */
static uint64_t measure(struct transfer *transfer, int parent, const char *name, bool top)
{
    struct stat status;
    if (transfer_is_stopping(transfer) ||
        fstatat(parent, name, &status, top ? 0 : AT_SYMLINK_NOFOLLOW) < 0)
        return 0;
    if (S_ISREG(status.st_mode))
        return (uint64_t)MIN(status.st_size, status.st_blocks * S_BLKSIZE);
    int fd = transfer->settings->recursive && S_ISDIR(status.st_mode)
                 ? openat(parent, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC)
                 : -1;
    DIR *directory = fd >= 0 ? fdopendir(fd) : NULL;
    uint64_t bytes = 0;
    for (const struct dirent *entry; directory && (entry = readdir(directory));)
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            bytes += measure(transfer, fd, entry->d_name, false);
    if (directory)
        closedir(directory);
    return bytes;
}

/* Finds what has the item's name. For an operand that is known already. */
static int find_occupant(struct item *item)
{
    if (item->depth == 1 || item->parent->fresh)
        return 0;
    int code =
        remote_lookup(item->transfer, item->parent->attr.ino, item->remote_name, &item->attr);
    item->entered = item->attr.ino != 0;
    return code;
}

static int check_replaceable(struct item *item, struct error *error)
{
    int code = find_occupant(item);
    if (code == 0 && S_ISDIR(item->attr.mode))
        code = -EISDIR;
    return code < 0 ? code
                    : remote_check_name(item->transfer, &item->parent->attr, &item->attr, error);
}

static int open_and_send(struct item *item, bool append, struct error *error)
{
    bool piped = item->depth == 1 && is_standard_input(item->local_name);
    /* In a tree, a file may have become a symlink or a FIFO since it was seen. */
    int flags = O_RDONLY | O_CLOEXEC | O_NOCTTY | (item->depth > 1 ? O_NOFOLLOW | O_NONBLOCK : 0);
    int fd = piped ? dup(STDIN_FILENO) : openat(item->parent->fd, item->local_name, flags);
    if (fd < 0)
        return transfer_local_error(error, "opening it");
    int code = fstat(fd, &item->status) < 0 ? transfer_local_error(error, "opening it") : 0;
    const struct sending sending = {fd, piped || !S_ISREG(item->status.st_mode), append};
    if (code == 0 && S_ISDIR(item->status.st_mode))
        code = error_set(error, -EISDIR, "it is a directory; name a file");
    if (code == 0 && sending.stream && item->depth > 1)
        code = error_set(error, -EAGAIN, "it was replaced meanwhile; try again");
    if (code == 0)
        code = send_file(item, &sending, error);
    close(fd);
    return code;
}

static int put_file(struct item *item, struct error *error)
{
    int code = check_replaceable(item, error);
    return code < 0 ? code : open_and_send(item, false, error);
}

static int put_symlink(struct item *item, struct error *error)
{
    char target[PATH_MAX] = "";
    if (readlinkat(item->parent->fd, item->local_name, target, sizeof target - 1) < 0)
        return transfer_local_error(error, "reading it");
    int code = check_replaceable(item, error);
    return code < 0 ? code : send_symlink(item, target, error);
}

static bool is_own(const struct item *item)
{
    return item->transfer->actor.uid == 0 || item->transfer->actor.uid == item->attr.uid;
}

static int set_attributes(struct item *item, struct op_setattr setattr, struct attr *after)
{
    struct client_stat stat;
    setattr.ino = item->attr.ino;
    int code =
        client_setattr(item->transfer->client, CALLER(item->transfer), NULL, &setattr, &stat);
    if (code == 0 && after)
        *after = stat.attr;
    return code;
}

static int finish_directory(struct item *item, struct error *error)
{
    (void)error;
    const struct op_setattr setattr = {.set = SET_MODE | SET_ATIME | SET_MTIME,
                                       .mode = (item->status.st_mode & ALLPERMS) |
                                               (item->attr.mode & S_ISGID),
                                       .atime = item->status.st_atim,
                                       .mtime = item->status.st_mtim};
    return set_attributes(item, setattr, NULL);
}

/* It stays open to its owner until it is finished. */
static int make_directory(struct item *item, struct error *error)
{
    int code = find_occupant(item);
    if (code == 0 && !item->attr.ino) {
        code = remote_make_directory(item->transfer, &item->parent->attr, item->remote_name,
                                     (item->status.st_mode & ACCESSPERMS) | S_IRWXU, &item->attr,
                                     error);
        item->fresh = item->entered = code == 0;
    }
    if (code == -EEXIST)
        code =
            remote_lookup(item->transfer, item->parent->attr.ino, item->remote_name, &item->attr);
    if (code < 0)
        return code;
    if (!S_ISDIR(item->attr.mode))
        return error_set(error, -ENOTDIR, "a file has that name; remove it, or choose another");
    /* With DIR/. only the contents are meant. */
    if (!item->remote_name || !is_own(item))
        return remote_check_access(item->transfer, &item->attr, X_OK, error);
    item->finish = finish_directory;
    if ((item->attr.mode & S_IRWXU) == S_IRWXU)
        return 0;
    return set_attributes(
        item, (struct op_setattr){.set = SET_MODE, .mode = item->attr.mode | S_IRWXU}, &item->attr);
}

static void put_item(struct item *item);

static int put_entries(struct item *item, struct error *error)
{
    DIR *directory = fdopendir(dup(item->fd));
    if (!directory)
        return transfer_local_error(error, "listing it");
    int code = 0;
    while (!transfer_is_stopping(item->transfer)) {
        errno = 0;
        const struct dirent *entry = readdir(directory);
        if (!entry) {
            code = errno != 0 ? transfer_local_error(error, "listing it") : 0;
            break;
        }
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            put_item(item_new_child(item, entry->d_name));
    }
    closedir(directory);
    return code;
}

static int put_directory(struct item *item, struct error *error)
{
    if (!item->transfer->settings->recursive)
        return error_set(error, -EISDIR, "it is a directory; add -r");
    item->fd = openat(item->parent->fd, item->local_name,
                      O_RDONLY | O_DIRECTORY | O_CLOEXEC | (item->depth > 1 ? O_NOFOLLOW : 0));
    int code =
        item->fd < 0 ? transfer_local_error(error, "opening it") : item_check_depth(item, error);
    if (code == 0 && item_is_same_directory(item, item_top(item)->attr.ino))
        return error_set(error, -ELOOP, "it would go into itself; choose a TARGET outside it");
    if (code == 0)
        code = make_directory(item, error);
    return code < 0 ? code : put_entries(item, error);
}

/* Takes the reference. */
static void put_item(struct item *item)
{
    struct error error = {0};
    bool top = item->depth == 1;
    int code = 0;
    if (top && is_standard_input(item->local_name))
        item->status.st_mode = S_IFIFO;
    else if (fstatat(item->parent->fd, item->local_name, &item->status,
                     top ? 0 : AT_SYMLINK_NOFOLLOW) < 0)
        code = transfer_local_error(&error, "opening it");
    mode_t mode = item->status.st_mode;
    if (S_ISREG(mode) || S_ISLNK(mode)) {
        item->finish = S_ISREG(mode) ? put_file : put_symlink;
        crew_submit(item, (uint64_t)item->status.st_size);
        return;
    }
    if (S_ISDIR(mode))
        code = put_directory(item, &error);
    else if (code == 0 && top)
        code = put_file(item, &error); /* on this thread, where an interrupt can end the read */
    else if (code == 0)
        code = error_set(&error, -EINVAL,
                         "it is a FIFO, a socket or a device; copy it through a mount");
    item_report(item, code, &error);
    item_release(item);
}

/* Gives an operand its name inside the directory `target`. */
static int place_inside(struct item *model, const struct remote_file *target, struct error *error)
{
    struct arena *arena = &model->transfer->cli->arena;
    if (is_standard_input(model->local_name))
        return error_set(error, -EISDIR, "that is a directory; give the file's name too");
    g_autofree char *name = g_path_get_basename(model->local_name);
    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0 || strcmp(name, "/") == 0) {
        model->remote_name = NULL;
        return 0;
    }
    model->remote_name = arena_text(arena, name);
    model->remote_path = (char *)path_join(arena, model->remote_path, name);
    int code = transfer_claim_name(model->transfer, name, error);
    if (code == 0)
        code = remote_check_access(model->transfer, &target->attr, X_OK, error);
    return code < 0 ? code : remote_lookup(model->transfer, target->attr.ino, name, &model->attr);
}

static struct item model_of(struct transfer *transfer, const char *verb, const char *local,
                            const char *text, const struct remote_file *target)
{
    return (struct item){.transfer = transfer,
                         .verb = verb,
                         .from_local = true,
                         .local_name = (char *)local,
                         .local_path = is_standard_input(local) ? "standard input" : (char *)local,
                         .remote_name = (char *)target->name,
                         .remote_path = (char *)text,
                         .attr = target->attr};
}

static void measure_operands(struct transfer *transfer)
{
    const struct option_texts *operands = &transfer->cli->operands;
    for (size_t i = 0; transfer->monitor.draws && i + 1 < operands->items_count; i++) {
        const char *local = operands->items[i];
        transfer->monitor.total +=
            measure(transfer, AT_FDCWD, is_standard_input(local) ? "/dev/stdin" : local, true);
    }
}

static void put_all(struct transfer *transfer, void *unused)
{
    (void)unused;
    const struct option_texts *operands = &transfer->cli->operands;
    size_t count = operands->items_count - 1;
    const char *text = operands->items[count];
    struct remote_file target;
    struct error error = {0};
    int code = remote_find(transfer, text, REMOTE_FOLLOW | REMOTE_MAY_LACK | REMOTE_TO_CHANGE,
                           &target, &error);
    bool inside = S_ISDIR(target.attr.mode);
    bool one_tree = count == 1 && g_file_test(operands->items[0], G_FILE_TEST_IS_DIR);
    if (code == 0 && !inside && (count > 1 || (target.slash && !one_tree)))
        code =
            error_set(&error, -ENOTDIR, "there is no such directory; make it with `gfsfs mkdir`");
    transfer_report(transfer, code, &error, "cannot upload to %s", text);
    if (code < 0)
        return;
    measure_operands(transfer);
    for (size_t i = 0; i < count && !transfer_is_stopping(transfer); i++) {
        struct item model = model_of(transfer, "upload", operands->items[i], text, &target);
        error = (struct error){0};
        code = inside ? place_inside(&model, &target, &error) : 0;
        item_report(&model, code, &error);
        if (code == 0)
            put_item(item_new_top(&model, inside ? &target.attr : &target.parent, AT_FDCWD));
    }
}

static int run_upload(struct cli *cli, struct transfer_settings *settings, transfer_work work)
{
    /* The bar would overwrite what is being typed. */
    if (is_standard_input(cli->operands.items[0]) && isatty(STDIN_FILENO))
        settings->progress = false;
    return transfer_run(cli, settings, work, NULL);
}

int command_put(int argc, char **argv)
{
    SCOPED_CLI(cli, &put_table);
    struct transfer_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "LOCAL... TARGET"))
        return cli.status;
    return run_upload(&cli, &settings, put_all);
}

static int append_item(struct item *item, struct error *error)
{
    struct transfer *transfer = item->transfer;
    if (!item->attr.ino) {
        int code = remote_check_name(transfer, &item->parent->attr, NULL, error);
        return code < 0 ? code : open_and_send(item, true, error);
    }
    if (!S_ISREG(item->attr.mode))
        return error_set(error, -EINVAL, "that is not a regular file; name one");
    /* Opening it waits for a mount that has reserved it. */
    struct handle *handle = NULL;
    int code = remote_check_access(transfer, &item->attr, W_OK, error);
    if (code == 0)
        code = client_open(transfer->client, CALLER(transfer), item->attr.ino,
                           &(struct open_mode){.writable = true, .appending = true}, &handle);
    if (code < 0)
        return code;
    client_release(transfer->client, handle);
    return open_and_send(item, true, error);
}

static void append(struct transfer *transfer, void *unused)
{
    (void)unused;
    const char **operands = transfer->cli->operands.items;
    struct remote_file target;
    struct error error = {0};
    int code = remote_find(transfer, operands[1],
                           REMOTE_FOLLOW | REMOTE_MAY_LACK | REMOTE_TO_CHANGE, &target, &error);
    if (code == 0 && target.slash && !target.attr.ino)
        code = -ENOENT;
    const struct item model = model_of(transfer, "append", operands[0], operands[1], &target);
    struct item *item = item_new_top(&model, &target.parent, AT_FDCWD);
    measure_operands(transfer);
    item_report(item, code < 0 ? code : append_item(item, &error), &error);
    item_release(item);
}

int command_append(int argc, char **argv)
{
    SCOPED_CLI(cli, &append_table);
    struct transfer_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "LOCAL TARGET"))
        return cli.status;
    return run_upload(&cli, &settings, append);
}
