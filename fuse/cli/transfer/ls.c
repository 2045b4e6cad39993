/* gfsfs ls: a directory's entries, without a mount. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"
#include "fuse/cli/transfer/digest.h"
#include "fuse/cli/transfer/remote.h"

static const struct option_spec options[] = {
    TRANSFER_FLAG("long", long_form, "false", 'l', "also show modes, owners, sizes and times"),
    CLI_JSON_OPTION(struct transfer_settings),
    TRANSFER_TIMEOUT_OPTIONS,
};

static const struct option_table table = {
    .program = "gfsfs ls",
    .usage = "[-l] [--json] TARGET",
    .summary = "Lists a directory, or shows one file, and needs no mount. The JSON also has the "
               "SHA-256 of each\nfile that is as it was uploaded.",
    .example = "gfsfs ls -l master1:/backup",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

struct lister {
    struct transfer *transfer;
    struct file_list list;
    int code;
};

static const char *type_of(uint32_t mode)
{
    if (S_ISREG(mode))
        return "file";
    if (S_ISDIR(mode))
        return "directory";
    return S_ISLNK(mode) ? "symlink" : "special";
}

static void add_entry(void *context, const char *name, const struct attr *attr)
{
    struct lister *lister = context;
    struct transfer *transfer = lister->transfer;
    struct arena *arena = &transfer->cli->arena;
    g_autoptr(GString) target = g_string_new(NULL);
    if (S_ISLNK(attr->mode) && lister->code == 0)
        lister->code = client_readlink(transfer->client, CALLER(transfer), attr->ino, target);
    struct file_digest digest;
    bool has_digest = client_digest(transfer->client, attr, &digest);
    *ARENA_PUSH(arena, lister->list.entries) = (struct listed_file){
        .name = arena_text(arena, name),
        .type = type_of(attr->mode),
        .size = attr->size,
        .mode = attr->mode & ALLPERMS,
        .uid = attr->uid,
        .gid = attr->gid,
        .nlink = attr->nlink,
        .ino = attr->ino,
        .mtime = attr->mtime,
        .target = arena_text(arena, target->str),
        .sha256 = has_digest ? arena_text(arena, digest_text(&digest).text) : ""};
    client_forget(transfer->client, attr->ino);
}

static void gather(struct transfer *transfer, void *context)
{
    struct lister *lister = context;
    lister->transfer = transfer;
    const char *text = transfer->cli->operands.items[0];
    struct remote_file file;
    struct error error = {0};
    /* As with ls(1), the long form shows a symlink itself unless a slash follows. */
    bool follow = g_str_has_suffix(text, "/") ||
                  !(transfer->settings->long_form || transfer->settings->cli.json);
    int code = remote_find(transfer, text, follow ? REMOTE_FOLLOW : 0, &file, &error);
    g_autofree char *name = g_path_get_basename(text);
    if (code == 0 && S_ISDIR(file.attr.mode))
        code = remote_list(transfer, &file.attr, add_entry, lister, &error);
    else if (code == 0)
        add_entry(lister, name, &file.attr);
    if (code == -ENOENT && !*error.message)
        error_set(&error, code, "no such file or directory; list the directory above it");
    transfer_report(transfer, code < 0 ? code : lister->code, &error, "cannot list %s", text);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct listed_file *)a)->name, ((const struct listed_file *)b)->name);
}

static void print_details(const struct listed_file *file)
{
    char mode[] = "?rwxrwxrwx";
    if (strcmp(file->type, "special") != 0)
        mode[0] = "-dl"[(strcmp(file->type, "directory") == 0) + 2 * (*file->target != '\0')];
    for (unsigned bit = 0; bit < 9; bit++)
        if (!(file->mode & (S_IRUSR >> bit)))
            mode[1 + bit] = '-';
    for (size_t who = 0; who < 3; who++)
        if (file->mode & (S_ISUID >> who))
            mode[3 + 3 * who] = (mode[3 + 3 * who] == 'x' ? "sst" : "SST")[who];
    printf("%s %3u %5u %5u %12" PRIu64 "  %s  ", mode, file->nlink, file->uid, file->gid,
           file->size, place_time_text(file->mtime).text);
}

int command_ls(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct transfer_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;
    struct lister lister = {0};
    int status = transfer_run(&cli, &settings, gather, &lister);
    if (status != EXIT_DONE)
        return status;

    const struct file_list *list = &lister.list;
    if (list->entries_count > 1)
        qsort(list->entries, list->entries_count, sizeof *list->entries, compare_names);
    if (settings.cli.json)
        cli_print_json(file_list_schema(), list);
    for (size_t i = 0; !settings.cli.json && i < list->entries_count; i++) {
        const struct listed_file *file = &list->entries[i];
        if (settings.long_form)
            print_details(file);
        fputs(cli_printable(&cli, file->name), stdout);
        if (settings.long_form && *file->target)
            printf(" -> %s", cli_printable(&cli, file->target));
        putchar('\n');
    }
    return EXIT_DONE;
}
