#include "fuse/cli/base/target.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "common/base/address.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "fuse/cli/base/via_mount.h"
#include "fuse/cli/base/watchdog.h"
#include "fuse/mount/control.h"
#include "fuse/mount/mount_table.h"
#include "fuse/mount/vouch.h"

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

static int link_up(struct target *target, const char *credentials)
{
    struct error *error = &target->cli->error;
    g_autofree char *path = g_canonicalize_filename(target->source.path, "/");
    master_link_free(g_steal_pointer(&target->link));
    int code = master_link_new(target->http, target->source.masters, &target->link, error);
    const struct keyring_wish wish = {.given = credentials, .path = target->mounted ? NULL : path};
    return code < 0 ? code : master_link_use_credentials(target->link, &wish, error);
}

/* False if the mount cannot help, and then the error is left as it is. */
static bool ask_mount(struct target *target)
{
    struct cli *cli = target->cli;
    struct watchdog watchdog;
    struct stat status;
    target->may_ask_mount = false;
    watchdog_start(&watchdog, cli->table->program, target->text, target->timeout_ms);
    bool plain =
        stat(target->text, &status) == 0 && (S_ISDIR(status.st_mode) || S_ISREG(status.st_mode));
    int fd = plain ? open(target->text, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK) : -1;
    target->unreadable = plain && fd < 0 && errno == EACCES;
    const char *file = fd >= 0 ? via_mount_credentials(fd, &cli->arena) : NULL;
    if (file)
        close(fd);
    watchdog_stop(&watchdog);
    if (file)
        return link_up(target, file) == 0;
    target->relayed = fd >= 0;
    target->fd = fd;
    return target->relayed;
}

static int find_credentials(struct target *target)
{
    const char *given = target->cli->credentials;
    given = given ? given : g_getenv("GFSFS_CREDENTIALS");
    /* Another user's file may have come with the environment. */
    bool foreign = given && !target->cli->credentials && access(given, R_OK) < 0 && errno == EACCES;
    if (target->mounted && foreign)
        given = "";
    target->may_ask_mount =
        target->mounted && (!given || !*given || g_file_test(given, G_FILE_TEST_IS_DIR));
    int code = link_up(target, given);
    if (code == 0 && target->may_ask_mount && keyring_is_empty(master_link_keyring(target->link)))
        ask_mount(target);
    return code;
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
    return find_credentials(target);
}

void target_close(struct target *target)
{
    if (target->relayed)
        close(target->fd);
    if (target->link)
        master_link_free(target->link);
    if (target->http)
        http_client_free(target->http);
    *target = (struct target){0};
}

const char *target_credentials(const struct target *target)
{
    g_autofree char *file = keyring_file(master_link_keyring(target->link));
    return file ? arena_text(&target->cli->arena, file) : target->cli->credentials;
}

static int call_once(struct target *target, const struct master_call *call)
{
    struct error *error = &target->cli->error;
    if (target->relayed && vouch_allows(call->route)) {
        struct watchdog watchdog;
        watchdog_start(&watchdog, target->cli->table->program, target->text, target->timeout_ms);
        int code = via_mount_call(target->fd, call, error);
        watchdog_stop(&watchdog);
        return code;
    }
    struct caller caller = {.deadline_ms =
                                target->timeout_ms ? clock_ms() + target->timeout_ms : 0};
    return master_link_call(target->link, call, &caller, error);
}

/* Whether a failure may be for want of the right credentials. */
static bool lacks_credentials(const struct target *target, int code)
{
    g_autofree char *file = keyring_file(master_link_keyring(target->link));
    return code == -E_BAD_TOKEN || code == -EACCES || (!file && code < 0 && code != -ETIMEDOUT);
}

int target_call(struct target *target, const struct route *route, const void *request, void *reply)
{
    return target_call_in(target, &target->cli->arena, route, request, reply);
}

int target_call_in(struct target *target, struct arena *arena, const struct route *route,
                   const void *request, void *reply)
{
    struct error *error = &target->cli->error;
    struct master_call call = {
        .route = route,
        .request = request,
        .reply = reply,
        .arena = arena,
    };
    uint64_t busy = master_link_count_busy(target->link);
    int code = call_once(target, &call);
    if (target->may_ask_mount && lacks_credentials(target, code) && ask_mount(target))
        code = call_once(target, &call);
    if (target->unreadable && (code == -E_BAD_TOKEN || code == -E_WRONG_CLUSTER))
        return error_set(
            error, -EACCES,
            "Permission denied: without credentials of your own, you must be able to read it");
    if (code != -ETIMEDOUT)
        return code;
    error_wrap(error, code, "no answer from the master within %s",
               units_duration_text(target->timeout_ms).text);
    if (master_link_count_busy(target->link) == busy)
        return target_advise_on_silence(error, code);
    return error_set(error, code, "%s; the master runs, and `gfsfs status` tells what it waits for",
                     arena_text(arena, error->message));
}

static int inode_of_mounted(struct target *target, uint64_t *ino)
{
    struct watchdog watchdog;
    watchdog_start(&watchdog, target->cli->table->program, target->text, target->timeout_ms);
    int code = via_mount_inode_at(target->text, ino)
                   ? 0
                   : error_from_errno(&target->cli->error, "%s", target->text);
    watchdog_stop(&watchdog);
    return code;
}

/* The inode may so far exist only in a write-behind queue. */
static int getattr_of_mounted(struct target *target, const struct view_request *request,
                              struct view *view)
{
    struct watchdog watchdog;
    struct control_backlog backlog;
    int code = target_call(target, route_getattr(), request, view);
    if (code != -ESTALE)
        return code;
    watchdog_start(&watchdog, target->cli->table->program, target->text, target->timeout_ms);
    bool stored = getxattr(target->text, CONTROL_STORE_XATTR, &backlog, sizeof backlog) > 0;
    watchdog_stop(&watchdog);
    return stored ? target_call(target, route_getattr(), request, view) : code;
}

int target_resolve(struct target *target, struct view *view)
{
    struct resolve_request request = {.path = target->source.path};
    struct view_request by_number = {0};
    int code = target->mounted ? inode_of_mounted(target, &by_number.ino) : 0;
    if (code < 0)
        return code;
    code = target->mounted ? getattr_of_mounted(target, &by_number, view)
                           : target_call(target, route_resolve(), &request, view);
    if (code == 0 && view->inodes_count == 0)
        code = error_set(&target->cli->error, -EPROTO, "the master's reply names no inode");
    return code < 0 && code != -ETIMEDOUT
               ? error_wrap(&target->cli->error, code, "%s", target->text)
               : code;
}

int target_rise(struct target *target, uint64_t ino, struct view *view)
{
    if (!target->relayed)
        return target_call(target, route_resolve(), &(struct resolve_request){ino, ".."}, view);
    struct cli *cli = target->cli;
    struct watchdog watchdog;
    struct stat child, parent;
    struct view_request above = {0};
    watchdog_start(&watchdog, cli->table->program, target->text, target->timeout_ms);
    int fd = openat(target->fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int code = 0;
    if (fd < 0 || fstat(fd, &parent) < 0 || fstat(target->fd, &child) < 0 ||
        !via_mount_inode_of(fd, &above.ino))
        code = error_from_errno(&cli->error, "a directory above %s", target->text);
    else if (parent.st_dev != child.st_dev)
        code = error_set(&cli->error, -EXDEV, "both places must be in one mount");
    if (fd >= 0)
        close(code == 0 ? target->fd : fd);
    watchdog_stop(&watchdog);
    if (code < 0)
        return code;
    target->fd = fd;
    return target_call(target, route_getattr(), &above, view);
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

int target_advise_on_silence(struct error *error, int code)
{
    return strstr(error->message, "knows of no leader")
               ? code
               : cli_advise(error, code, "check that gfsfs-master is running and listens there");
}
