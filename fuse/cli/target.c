#include "fuse/cli/target.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/address.h"
#include "common/clock.h"
#include "common/units.h"
#include "fuse/cli/mount_table.h"
#include "fuse/cli/watchdog.h"

bool source_is_meant(const char *text)
{
    return text[strcspn(text, ":/")] == ':';
}

int source_parse(const char *text, struct arena *arena, struct source *source, struct error *error)
{
    size_t length = strcspn(text, "/");
    bool has_colon = length > 0 && text[length - 1] == ':';
    if (g_str_has_prefix(text, "http://") || g_str_has_prefix(text, "https://") ||
        g_str_has_prefix(text, "gfsfs://"))
        return error_set(error, -EINVAL, "\"%s\" is a URL; write HOST:PORT:/PATH instead", text);
    if (length == 0 || (text[length] && !has_colon))
        return error_set(error, -EINVAL,
                         "\"%s\" is not of the form HOST:PORT:/PATH, with a colon before the path",
                         text);
    source->path = text[length] ? arena_text(arena, text + length) : "/";
    source->masters = arena_printf(arena, "%.*s", (int)(length - has_colon), text);

    g_auto(GStrv) addresses = NULL;
    int code = address_parse_list(source->masters, DEFAULT_MASTER_PORT, &addresses, error);
    return code < 0 ? cli_advise(error, code, "the form is HOST:PORT:/PATH") : 0;
}

/* Looks at `path` itself, so it waits for the mount. */
static int find_mount(struct cli *cli, const char *path, const struct mount_entry **mount)
{
    struct mount_table table;
    int code = mount_table_read(&cli->arena, &table, &cli->error);
    if (code < 0)
        return code;
    struct stat status;
    if (stat(path, &status) < 0)
        return error_from_errno(&cli->error, "%s", path);
    *mount = mount_table_of(&table, status.st_dev);
    return *mount ? 0 : error_set(&cli->error, -EXDEV, "%s is not inside a gfsfs mount", path);
}

static int read_mounted(struct target *target)
{
    struct cli *cli = target->cli;
    struct mount_table table;
    const char *canonical = NULL;
    int code = mount_table_read(&cli->arena, &table, &cli->error);
    if (code == 0)
        code = mount_table_canonical(target->text, &cli->arena, &canonical, &cli->error);
    const struct mount_entry *mount = code == 0 ? mount_table_at(&table, canonical) : NULL;
    if (code == 0 && !mount)
        code = find_mount(cli, target->text, &mount);
    if (code == -EXDEV || (code == -ENOENT && !strchr(target->text, '/')))
        cli_advise(&cli->error, code, "give a path in a mount, or HOST:PORT:/PATH");
    return mount ? source_parse(mount->source, &cli->arena, &target->source, &cli->error) : code;
}

int target_open(struct target *target, struct cli *cli, const char *text, uint64_t timeout_ms)
{
    *target = (struct target){.cli = cli, .text = text, .timeout_ms = timeout_ms};
    int code;
    if (strstr(text, ":/") && source_is_meant(text)) {
        code = source_parse(text, &cli->arena, &target->source, &cli->error);
    } else {
        struct watchdog watchdog;
        watchdog_start(&watchdog, cli->table->program, text, timeout_ms);
        code = read_mounted(target);
        watchdog_stop(&watchdog);
        /* A bare HOST:PORT could be a file's name, which comes first. */
        if (code < 0 && source_is_meant(text))
            code = source_parse(text, &cli->arena, &target->source, &cli->error);
        else
            target->mounted = true;
    }
    if (code < 0)
        return code;
    target->http = http_client_new();
    return master_link_new(target->http, target->source.masters, &target->link, &cli->error);
}

void target_close(struct target *target)
{
    if (target->link)
        master_link_free(target->link);
    if (target->http)
        http_client_free(target->http);
    *target = (struct target){0};
}

int target_call(struct target *target, const struct route *route, const void *request, void *reply)
{
    struct error *error = &target->cli->error;
    struct master_call call = {
        .route = route,
        .request = request,
        .reply = reply,
        .arena = &target->cli->arena,
    };
    struct caller caller = {.deadline_ms =
                                target->timeout_ms ? clock_ms() + target->timeout_ms : 0};
    int code = master_link_call(target->link, &call, &caller, error);
    if (code != -ETIMEDOUT)
        return code;
    error_wrap(error, code, "no answer from the master within %s",
               units_duration_text(target->timeout_ms).text);
    return cli_advise(error, code, "check that gfsfs-master is running and listens there");
}

static int inode_of_mounted(struct target *target, uint64_t *ino)
{
    struct watchdog watchdog;
    struct stat status = {0};
    watchdog_start(&watchdog, target->cli->table->program, target->text, target->timeout_ms);
    int code = stat(target->text, &status) < 0
                   ? error_from_errno(&target->cli->error, "%s", target->text)
                   : 0;
    watchdog_stop(&watchdog);
    *ino = status.st_ino;
    return code;
}

int target_resolve(struct target *target, struct view *view)
{
    struct resolve_request request = {.path = target->source.path};
    struct view_request by_number = {0};
    int code = target->mounted ? inode_of_mounted(target, &by_number.ino) : 0;
    if (code < 0)
        return code;
    code = target->mounted ? target_call(target, route_getattr(), &by_number, view)
                           : target_call(target, route_resolve(), &request, view);
    if (code == 0 && view->inodes_count == 0)
        code = error_set(&target->cli->error, -EPROTO, "the master's reply names no inode");
    return code < 0 && code != -ETIMEDOUT
               ? error_wrap(&target->cli->error, code, "%s", target->text)
               : code;
}

int target_open_mounted(struct cli *cli, const char *path, int flags)
{
    const struct mount_entry *mount;
    int code = find_mount(cli, path, &mount);
    if (code < 0)
        return code;
    int fd = open(path, flags | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    return fd < 0 ? error_from_errno(&cli->error, "cannot open %s", path) : fd;
}

int target_fail(const struct target *target, int code)
{
    if (code == -EINVAL && !target->link)
        return cli_refuse(target->cli, "%s", target->cli->error.message);
    return cli_fail(target->cli);
}
