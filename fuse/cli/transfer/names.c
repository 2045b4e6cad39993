/* gfsfs mkdir, mv and rm. */
#include <fcntl.h>
#include <unistd.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/transfer/crew.h"
#include "fuse/cli/transfer/remote.h"

static const struct option_spec mkdir_options[] = {
    TRANSFER_FLAG("parents", parents, "false", 'p',
                  "make missing parents too, and accept a directory that exists"),
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table mkdir_table = {
    .program = "gfsfs mkdir",
    .usage = "[-p] TARGET...",
    .summary = "Makes directories, and needs no mount.",
    .example = "gfsfs mkdir -p master1:/backup/2031",
    .options = mkdir_options,
    .option_count = G_N_ELEMENTS(mkdir_options),
};

static const struct option_spec mv_options[] = {
    TRANSFER_FLAG("no_clobber", no_clobber, "false", 'n', "fail rather than replace a file"),
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table mv_table = {
    .program = "gfsfs mv",
    .usage = "[-n] SOURCE... TARGET",
    .summary = "Renames within one cluster, in one step, and needs no mount. If TARGET is a "
               "directory, each SOURCE\ngoes into it. A SOURCE is written as a TARGET is.",
    .example = "gfsfs mv master1:/inbox/report.pdf master1:/archive/",
    .options = mv_options,
    .option_count = G_N_ELEMENTS(mv_options),
};

static const struct option_spec rm_options[] = {
    TRANSFER_FLAG("recursive", recursive, "false", 'r', "remove directories, and all in them"),
    TRANSFER_FLAG("force", force, "false", 'f', "accept a TARGET that does not exist"),
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table rm_table = {
    .program = "gfsfs rm",
    .usage = "[-r] [-f] TARGET...",
    .summary =
        "Removes files, and needs no mount. While the trash keeps them, `gfsfs trash restore` "
        "brings them back.",
    .example = "gfsfs rm -r master1:/scratch/old",
    .options = rm_options,
    .option_count = G_N_ELEMENTS(rm_options),
};

/* What a command does with each of its operands. */
struct each {
    const char *verb;
    int (*run)(struct transfer *transfer, const char *text, struct error *error);
};

static void run_each(struct transfer *transfer, void *context)
{
    const struct each *each = context;
    const struct option_texts *operands = &transfer->cli->operands;
    for (size_t i = 0; i < operands->items_count && !transfer_is_stopping(transfer); i++) {
        struct error error = {0};
        int code = each->run(transfer, operands->items[i], &error);
        transfer_report(transfer, code, &error, "cannot %s %s", each->verb, operands->items[i]);
    }
}

static int run_command(const struct option_table *table, int argc, char **argv, struct each each)
{
    SCOPED_CLI(cli, table);
    struct transfer_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET..."))
        return cli.status;
    return transfer_run(&cli, &settings, run_each, &each);
}

static int make_directory(struct transfer *transfer, const char *text, struct error *error)
{
    bool parents = transfer->settings->parents;
    unsigned flags =
        REMOTE_MAY_LACK | REMOTE_TO_CHANGE | (parents ? REMOTE_MAKE_PARENTS | REMOTE_FOLLOW : 0);
    struct remote_file file;
    int code = remote_find(transfer, text, flags, &file, error);
    if (code == 0)
        code = file.attr.ino ? -EEXIST
                             : remote_make_directory(transfer, &file.parent, file.name, ACCESSPERMS,
                                                     &file.attr, error);
    if (code != -EEXIST || !parents)
        return code;
    if (!file.attr.ino) /* another has just made it */
        remote_lookup(transfer, file.parent.ino, file.name, &file.attr);
    return S_ISDIR(file.attr.mode) ? 0 : code;
}

int command_mkdir(int argc, char **argv)
{
    return run_command(&mkdir_table, argc, argv, (struct each){"make", make_directory});
}

static int refuse_nameless(struct error *error)
{
    return error_set(error, -EINVAL, "it is a root, or ends in . or ..; name what is in it");
}

static int remove_name(struct item *item, struct error *error)
{
    (void)error;
    if (item->incomplete)
        return 0; /* what keeps it from being empty has been reported */
    const struct op_unlink unlink = {item->parent->attr.ino, item->remote_name,
                                     S_ISDIR(item->attr.mode)};
    int code = client_unlink(item->transfer->client, CALLER(item->transfer), &unlink);
    return code == -ENOENT ? 0 : code;
}

static void remove_item(struct item *item);

static void remove_entry(void *parent, const char *name, const struct attr *attr)
{
    struct item *item = item_new_child(parent, name);
    item->attr = *attr;
    item->entered = true;
    remove_item(item);
}

/* Takes the reference. */
static void remove_item(struct item *item)
{
    struct error error = {0};
    int code = remote_check_name(item->transfer, &item->parent->attr, &item->attr, &error);
    item->finish = remove_name;
    /* Emptying it first would destroy its files, only to fail at the last step. */
    if (code == 0 && item->attr.has_snapshots)
        code = error_set(&error, -ENOTEMPTY,
                         "it has snapshots; remove those first, with `gfsfs snapshot delete`");
    if (code == 0 && !S_ISDIR(item->attr.mode)) {
        crew_submit(item, 0);
        return;
    }
    if (code == 0)
        code = item_check_depth(item, &error);
    if (code == 0 && item->attr.size > 0)
        code = remote_list(item->transfer, &item->attr, remove_entry, item, &error);
    item_report(item, code, &error);
    item_release(item);
}

static int remove_operand(struct transfer *transfer, const char *text, struct error *error)
{
    struct remote_file file;
    int code = remote_find(transfer, text, REMOTE_TO_CHANGE, &file, error);
    if (code < 0)
        return code == -ENOENT && transfer->settings->force ? 0 : code;
    if (!file.name)
        return refuse_nameless(error);
    if (S_ISDIR(file.attr.mode) && !transfer->settings->recursive)
        return error_set(error, -EISDIR, "it is a directory; add -r");
    const struct item model = {.transfer = transfer,
                               .verb = "remove",
                               .remote_name = (char *)file.name,
                               .remote_path = (char *)text,
                               .attr = file.attr};
    remove_item(item_new_top(&model, &file.parent, -1));
    return 0;
}

int command_rm(int argc, char **argv)
{
    return run_command(&rm_table, argc, argv, (struct each){"remove", remove_operand});
}

static int rename_to(struct transfer *transfer, const struct remote_file *from,
                     const struct remote_file *to, struct error *error)
{
    bool directory = S_ISDIR(from->attr.mode);
    if (to->slash && !directory)
        return error_set(error, -ENOTDIR, "there is no such directory; make it with `gfsfs mkdir`");
    if (from->attr.ino == to->attr.ino)
        return error_set(error, -EINVAL, "they are the same file; choose another name");
    int code = remote_check_name(transfer, &from->parent, &from->attr, error);
    if (code == 0)
        code = remote_check_name(transfer, &to->parent, &to->attr, error);
    if (code == 0 && directory && from->parent.ino != to->parent.ino)
        code = remote_check_access(transfer, &from->attr, W_OK, error);
    const struct op_rename rename = {from->parent.ino, from->name, to->parent.ino, to->name,
                                     .no_replace = transfer->settings->no_clobber || !to->attr.ino};
    if (code == 0)
        code = client_rename(transfer->client, CALLER(transfer), &rename, NULL);
    return code == -EINVAL
               ? error_set(error, code, "it would go into itself; choose a TARGET outside it")
               : code;
}

static int move(struct transfer *transfer, const char *text, struct remote_file to,
                struct error *error)
{
    struct remote_file from;
    int code = remote_find(transfer, text, REMOTE_TO_CHANGE, &from, error);
    if (code < 0)
        return code;
    if (!from.name)
        return refuse_nameless(error);
    if (from.cluster != to.cluster)
        return error_set(error, -EXDEV,
                         "they are in different clusters; use `gfsfs get` and `gfsfs put`");
    if (S_ISDIR(to.attr.mode)) {
        to = (struct remote_file){.parent = to.attr, .name = from.name};
        code = transfer_claim_name(transfer, from.name, error);
        if (code == 0)
            code = remote_lookup(transfer, to.parent.ino, to.name, &to.attr);
    }
    return code < 0 ? code : rename_to(transfer, &from, &to, error);
}

/* A symlink to a directory stands for that directory, and any other is replaced. */
static int find_destination(struct transfer *transfer, const char *text, struct remote_file *to,
                            struct error *error)
{
    int code = remote_find(transfer, text, REMOTE_FOLLOW | REMOTE_TO_CHANGE, to, error);
    if (code == -ETIMEDOUT || (code == 0 && S_ISDIR(to->attr.mode)))
        return code;
    *error = (struct error){0};
    return remote_find(transfer, text, REMOTE_MAY_LACK | REMOTE_TO_CHANGE, to, error);
}

static void move_all(struct transfer *transfer, void *unused)
{
    (void)unused;
    const struct option_texts *operands = &transfer->cli->operands;
    size_t count = operands->items_count - 1;
    const char *text = operands->items[count];
    struct remote_file to;
    struct error error = {0};
    int code = find_destination(transfer, text, &to, &error);
    if (code == 0 && count > 1 && !S_ISDIR(to.attr.mode))
        code =
            error_set(&error, -ENOTDIR, "there is no such directory; make it with `gfsfs mkdir`");
    transfer_report(transfer, code, &error, "cannot move to %s", text);
    for (size_t i = 0; code == 0 && i < count && !transfer_is_stopping(transfer); i++) {
        error = (struct error){0};
        transfer_report(transfer, move(transfer, operands->items[i], to, &error), &error,
                        "cannot move %s to %s", operands->items[i], text);
    }
}

int command_mv(int argc, char **argv)
{
    SCOPED_CLI(cli, &mv_table);
    struct transfer_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "SOURCE... TARGET"))
        return cli.status;
    return transfer_run(&cli, &settings, move_all, NULL);
}
