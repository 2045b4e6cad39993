#include "tests/simulator/cluster/mount.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "tests/simulator/cluster/daemon.h"
#include "tests/simulator/cluster/servers.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/trace.h"

enum {
    STALE_TRIES = 20 /* the kernel also looks a name up again if its inode has gone */
};

/* A function of client.h, with the arguments after its first two. */
#define CALL(mount, function, ...)                                                                 \
    SERVE(mount, function(daemon_client((mount)->daemon), &(mount)->caller, __VA_ARGS__))
#define SERVE(mount, statement) DAEMON_SERVE((mount)->daemon, &(mount)->caller, statement)

static struct handle *handle_of(const struct file *file)
{
    return daemon_find_handle(file->mount->daemon, file->handle);
}

static enum atime_mode draw_atime_mode(void)
{
    const char *mode = knob_word("atime", "never|never|relative|strict");
    if (g_str_equal(mode, "never"))
        return ATIME_NEVER;
    return g_str_equal(mode, "strict") ? ATIME_STRICT : ATIME_RELATIVE;
}

static const char *draw_zone(void)
{
    static const char *const zones[] = {"east", "west", NULL};
    return settings_tier_layout() == TIERS_BY_ZONE ? zones[dice_below(G_N_ELEMENTS(zones))] : NULL;
}

struct mount *mount_start(const char *root, bool writebehind)
{
    const struct client_settings settings = {
        .masters = servers_masters(),
        .credentials = "/credentials",
        .mountpoint = "/mnt",
        .zone = draw_zone(),
        .writebehind = writebehind,
        .atime = draw_atime_mode(),
        .only_format_1 = dice_below(100) < knob_number("old_mounts_percent", "0|0|30|50|100"),
        .write_buffer = knob_number("write_buffer", "64MiB|1MiB"),
        .read_cache = knob_number("read_cache", "64MiB|1MiB"),
        .cache_dir = knob_is_on("disk_cache", "off|off|on") ? "/cache" : NULL,
        .cache_size = knob_number("cache_size", "256KiB|4MiB|1GiB"),
        .metadata_cache = knob_number("metadata_cache", "128MiB|128MiB|64KiB"),
    };
    struct mount *mount = g_new0(struct mount, 1);
    mount->witness = witness_new(writebehind);
    mount->daemon = daemon_new(mount->witness, &settings, root);
    for (;; fiber_sleep(SECOND)) {
        struct call call;
        call_begin(&call, mount->witness, "mount %s", root);
        int code = daemon_start(mount->daemon, &mount->root);
        if (call_end(&call, code, code ? 0 : daemon_session(mount->daemon, 0)) == 0)
            break;
    }
    mount->started = now();
    return mount;
}

int mount_stop(struct mount *mount)
{
    struct call call;
    call_begin(&call, mount->witness, "unmount");
    int code = daemon_stop(mount->daemon);
    return call_end(&call, code, mount->witness->session);
}

struct mount mount_in_haste(const struct mount *mount, uint64_t patience)
{
    struct mount hasty = *mount;
    hasty.caller.deadline_ms = clock_ms() + patience / MS;
    return hasty;
}

uint64_t mount_losses(struct mount *mount)
{
    return daemon_losses(mount->daemon);
}

static int end_call(struct mount *mount, struct call *call, const char *path, int code)
{
    call->under_quota = g_str_has_prefix(path, QUOTA_FOLDER);
    call->under_flags = g_str_has_prefix(path, FLAGS_FOLDER);
    /* The loss of a queue is reported at the next call on each thing that it concerned. */
    if (mount->witness->writebehind && code < 0 && mount_losses(mount) > 0)
        call->exposed_since = MIN(call->exposed_since, mount->started);
    /* That reports no loss, and needs no cause. */
    call->in_haste = code == -ETIMEDOUT && mount->caller.deadline_ms;
    code = call->in_haste ? -EAGAIN : code;
    return call_end(call, code, daemon_session(mount->daemon, code));
}

/* After ESTALE the kernel walks the path again, and finds that it has gone. */
static int end(struct mount *mount, struct call *call, const char *path, int code)
{
    bool gone = code == -ESTALE && g_str_has_prefix(path, FICKLE_FOLDER);
    return end_call(mount, call, path, gone ? -ENOENT : code);
}

static int end_on_file(struct file *file, struct call *call, int code)
{
    call->on_descriptor = true;
    call->exposed_since = MIN(call->exposed_since, file->opened);
    return end_call(file->mount, call, file->path, code);
}

struct unsynced *file_unsynced(const struct file *file)
{
    return unsynced_of(file->mount->witness, file->ino);
}

static int end_sync(struct file *file, struct call *call, int code, enum sync_outcome failure)
{
    enum sync_outcome outcome = code == 0 ? SYNC_SUCCEEDED : failure;
    call->exposed_since = MIN(call->exposed_since, file->unsynced_since);
    if (outcome != SYNC_PERHAPS_FAILED)
        file->unsynced_since = NEVER;
    unsynced_end_sync(file_unsynced(file), call, outcome);
    return end_on_file(file, call, code);
}

static int look_up(struct mount *mount, uint64_t parent, const char *name, struct client_stat *stat)
{
    return CALL(mount, client_lookup, parent, name, stat);
}

static int walk(struct mount *mount, const char *path, size_t length, struct attr *attr)
{
    struct client_stat stat = {.attr.ino = mount->root};
    int code = 0;
    for (size_t at = 0, end; at < length && code == 0; at = end + 1) {
        end = at + strcspn(path + at, "/");
        g_autofree char *name = g_strndup(path + at, end - at);
        code = look_up(mount, stat.attr.ino, name, &stat);
    }
    *attr = stat.attr;
    return code;
}

static int find(struct mount *mount, const char *path, struct attr *attr)
{
    return walk(mount, path, strlen(path), attr);
}

static int find_parent(struct mount *mount, const char *path, uint64_t *parent, const char **name)
{
    const char *slash = strrchr(path, '/');
    struct attr attr;
    int code = walk(mount, path, slash ? (size_t)(slash - path) : 0, &attr);
    *parent = attr.ino;
    *name = slash ? slash + 1 : path;
    return code;
}

static int serve_create(struct mount *mount, const struct op_create *op, struct file *file)
{
    struct client_stat stat = {0};
    struct handle *handle;
    int code =
        client_create(daemon_client(mount->daemon), &mount->caller, op, &stat,
                      file ? &(struct open_mode){.writable = true} : NULL, file ? &handle : NULL);
    if (file) {
        file->ino = stat.attr.ino;
        file->handle = code ? 0 : daemon_give_handle(handle);
    }
    return code;
}

static int create(struct mount *mount, const char *path, struct op_create op, struct file *file)
{
    int code = find_parent(mount, path, &op.parent, &op.name);
    return code ? code : SERVE(mount, serve_create(mount, &op, file));
}

static int serve_open(struct file *file)
{
    struct daemon *daemon = file->mount->daemon;
    struct handle *handle;
    int code =
        client_open(daemon_client(daemon), &file->mount->caller, file->ino,
                    &(struct open_mode){file->flags & O_RDWR, file->flags & O_APPEND}, &handle);
    if (code == 0 && daemon_has_abandoned(daemon, file->ino)) {
        client_release(daemon_client(daemon), handle);
        return -ESTALE;
    }
    file->handle = code ? 0 : daemon_give_handle(handle);
    return code;
}

static int serve_release(const struct file *file)
{
    if (handle_of(file)) /* or a predecessor has done it */
        client_release(daemon_client(file->mount->daemon), handle_of(file));
    return 0;
}

static int open_existing(struct file *file)
{
    int code = -ESTALE;
    for (int tries = 0; code == -ESTALE && tries < STALE_TRIES; tries++) {
        struct attr attr;
        code = find(file->mount, file->path, &attr);
        file->ino = attr.ino;
        file->unsynced_since = unsynced_since(file_unsynced(file));
        if (code == 0)
            code = SERVE(file->mount, serve_open(file));
    }
    return code;
}

int fs_open(struct mount *mount, const char *path, int flags, struct file **opened)
{
    struct call call;
    call_begin(&call, mount->witness, "%s %s", flags & O_CREAT ? "create" : "open", path);
    struct file file = {.mount = mount, .flags = flags, .opened = now(), .unsynced_since = NEVER};
    g_strlcpy(file.path, path, sizeof file.path);
    bool unnamed = (flags & O_TMPFILE) == O_TMPFILE;
    g_autofree char *name = g_strconcat(path, unnamed ? "/(unnamed)" : "", NULL);
    const struct op_create op = {.mode = S_IFREG | 0644, .draft = unnamed, .unnamed = unnamed};
    int code = unnamed || (flags & O_CREAT) ? create(mount, name, op, &file) : open_existing(&file);
    *opened = code ? NULL : g_memdup2(&file, sizeof file);
    return end(mount, &call, path, code);
}

/* Each open file stands for a process of its own. */
static uint64_t lock_owner(const struct file *file)
{
    return file->opened;
}

int fs_close(struct file *file)
{
    struct call call;
    call_begin(&call, file->mount->witness, "close %s", file->path);
    call.stores = true;
    int code = CALL(file->mount, client_flush, handle_of(file), lock_owner(file));
    DAEMON_SERVE(file->mount->daemon, &(struct caller){0}, serve_release(file));
    code = end_on_file(file, &call, code);
    g_free(file);
    return code;
}

static void deliver(void *bytes, const struct read_result *result)
{
    for (int i = 0; i < result->count; i++)
        g_string_append_len(bytes, result->parts[i].iov_base, (gssize)result->parts[i].iov_len);
}

static int serve_read(const struct file *file, const struct read_request *request)
{
    struct client *client = daemon_client(file->mount->daemon);
    g_string_truncate(request->context, 0);
    int code = client_read(client, &file->mount->caller, handle_of(file), request);
    if (code == 0)
        client_note_read(client, file->ino);
    return code;
}

int fs_read(struct file *file, uint64_t offset, size_t length, GString *bytes)
{
    struct call call;
    call_begin(&call, file->mount->witness, "read %s at %" PRIu64 ", %zu bytes", file->path, offset,
               length);
    const struct read_request request = {
        .offset = offset, .length = length, .deliver = deliver, .context = bytes};
    g_string_truncate(bytes, 0);
    return end_on_file(file, &call, SERVE(file->mount, serve_read(file, &request)));
}

int fs_write(struct file *file, uint64_t offset, const void *data, size_t length)
{
    struct call call;
    call_begin(&call, file->mount->witness, "%s %s at %" PRIu64 ", %zu bytes",
               file->flags & O_APPEND ? "append" : "write", file->path, offset, length);
    call.needs_room = true;
    const struct write_request request = {.offset = offset,
                                          .data = data,
                                          .length = length,
                                          .append = file->flags & O_APPEND,
                                          .sync = file->flags & O_SYNC};
    if (request.sync)
        unsynced_begin_sync(file_unsynced(file));
    int code = CALL(file->mount, client_write, handle_of(file), &request);
    if (code || !request.sync)
        unsynced_note_write(file_unsynced(file), &call);
    return request.sync ? end_sync(file, &call, code, SYNC_PERHAPS_FAILED)
                        : end_on_file(file, &call, code);
}

int fs_fsync(struct file *file)
{
    struct call call;
    call_begin(&call, file->mount->witness, "fsync %s", file->path);
    call.stores = true;
    unsynced_begin_sync(file_unsynced(file));
    int code = CALL(file->mount, client_fsync, handle_of(file));
    bool gave_up = code == -EINTR || code == -ETIMEDOUT;
    return end_sync(file, &call, code, gave_up ? SYNC_PERHAPS_FAILED : SYNC_FAILED);
}

int fs_truncate(struct file *file, uint64_t size)
{
    struct call call;
    call_begin(&call, file->mount->witness, "truncate %s to %" PRIu64, file->path, size);
    const struct op_setattr op = {.ino = file->ino, .set = SET_SIZE, .size = size};
    return end_on_file(
        file, &call,
        CALL(file->mount, client_setattr, handle_of(file), &op, &(struct client_stat){0}));
}

static int change_range(struct file *file, uint64_t offset, uint64_t length, bool punch)
{
    struct call call;
    call_begin(&call, file->mount->witness, "%s %s at %" PRIu64 ", %" PRIu64 " bytes",
               punch ? "punch" : "preallocate", file->path, offset, length);
    call.needs_room = true;
    const struct op_fallocate op = {
        file->ino, offset, length, punch, .keep_size = true, .preallocate = !punch};
    return end_on_file(file, &call, CALL(file->mount, client_fallocate, handle_of(file), &op));
}

int fs_punch(struct file *file, uint64_t offset, uint64_t length)
{
    return change_range(file, offset, length, true);
}

int fs_preallocate(struct file *file, uint64_t offset, uint64_t length)
{
    return change_range(file, offset, length, false);
}

int fs_clone(struct file *source, struct file *file, uint64_t offset, uint64_t length)
{
    struct call call;
    call_begin(&call, file->mount->witness, "clone %s into %s", source->path, file->path);
    call.exposed_since = source->opened;
    const struct op_clone op = {
        .source = source->ino, .ino = file->ino, .offset = offset, .length = length};
    return end_on_file(
        file, &call,
        CALL(file->mount, client_clone, handle_of(source), handle_of(file), &op, &(uint64_t){0}));
}

struct lock_wait {
    struct lock_request request; /* first, so that it leads back here */
    bool done;
    int code;
    struct waiters waiter;
};

static void end_lock_wait(struct lock_request *request, int code)
{
    struct lock_wait *wait = (struct lock_wait *)request;
    wait->done = true;
    wait->code = code;
    fiber_wake_all(&wait->waiter);
}

static int serve_lock(const struct file *file, struct file_lock lock, uint64_t number)
{
    struct lock_wait wait = {.request = {.handle = handle_of(file),
                                         .lock = lock,
                                         .wait = lock.type != LOCK_TYPE_NONE,
                                         .done = end_lock_wait,
                                         .number = number}};
    client_lock(daemon_client(file->mount->daemon), &file->mount->caller, &wait.request);
    while (!wait.done)
        fiber_wait(&wait.waiter, NEVER);
    return wait.code;
}

int fs_lock(struct file *file, bool flock, uint32_t type)
{
    static uint64_t requests; /* the kernel numbers them */
    struct call call;
    call_begin(&call, file->mount->witness, "%s %s", type != LOCK_TYPE_NONE ? "lock" : "unlock",
               file->path);
    call.waits_for_lock = type != LOCK_TYPE_NONE;
    const struct file_lock lock = {
        .owner = lock_owner(file), .flock = flock, .type = type, .last = INT64_MAX};
    uint64_t number = ++requests;
    return end_on_file(file, &call, SERVE(file->mount, serve_lock(file, lock, number)));
}

int fs_attr(struct mount *mount, const char *path, struct attr *attr)
{
    struct call call;
    call_begin(&call, mount->witness, "stat %s", path);
    return end(mount, &call, path, find(mount, path, attr));
}

int fs_stat(struct mount *mount, const char *path, uint64_t *ino, uint64_t *size)
{
    struct attr attr;
    int code = fs_attr(mount, path, &attr);
    if (ino)
        *ino = attr.ino;
    if (size)
        *size = attr.size;
    return code;
}

int fs_setattr(struct mount *mount, const char *path, struct op_setattr *op)
{
    struct call call;
    call_begin(&call, mount->witness, "%s %s", op->set & SET_SIZE ? "truncate" : "setattr", path);
    struct client_stat stat;
    int code = find(mount, path, &stat.attr);
    op->ino = stat.attr.ino;
    bool refusable = S_ISLNK(stat.attr.mode) && (op->set & SET_MODE);
    if (code == 0)
        code = CALL(mount, client_setattr, NULL, op, &stat);
    return end(mount, &call, path, refusable && code == -EOPNOTSUPP ? 0 : code);
}

int fs_setxattr(struct mount *mount, const char *path, struct op_setxattr op)
{
    struct call call;
    call_begin(&call, mount->witness, "setxattr %s", path);
    struct attr attr;
    int code = find(mount, path, &attr);
    op.ino = attr.ino;
    if (code == 0)
        code = CALL(mount, client_setxattr, &op);
    return end(mount, &call, path, code == -ENODATA ? -ENOENT : code);
}

int fs_getxattr(struct mount *mount, const char *path, const char *name, GString *out)
{
    struct call call;
    call_begin(&call, mount->witness, "getxattr %s", path);
    struct attr attr;
    int code = find(mount, path, &attr);
    if (code == 0)
        code = CALL(mount, client_getxattr, attr.ino, name, out);
    return end(mount, &call, path, code == -ENODATA ? -ENOENT : code);
}

struct page {
    GPtrArray *names;
    uint64_t cookie;
};

static bool take_entry(void *context, const struct entry *entry, uint64_t cookie,
                       const struct client_stat *stat)
{
    struct page *page = context;
    page->cookie = cookie;
    if (*entry->name != '.')
        g_ptr_array_add(page->names, g_strdup(entry->name));
    return true;
}

/* `names` had `known` before. */
static int serve_list(struct mount *mount, uint64_t ino, GPtrArray *names, guint known)
{
    struct client *client = daemon_client(mount->daemon);
    struct listing *listing = client_listing_open(client, ino);
    struct page page = {names, 0};
    const struct listing_reader reader = {
        .plus = dice_chance(0.7), .take = take_entry, .context = &page};
    uint64_t from;
    int code;
    g_ptr_array_set_size(names, (gint)known);
    do {
        from = page.cookie;
        code = client_list(client, &mount->caller, listing, from, &reader);
    } while (code == 0 && page.cookie != from);
    client_listing_close(client, listing);
    return code;
}

int fs_list(struct mount *mount, const char *path, GPtrArray *names)
{
    struct call call;
    call_begin(&call, mount->witness, "list %s", path);
    struct attr attr;
    guint known = names->len;
    int code = find(mount, path, &attr);
    if (code == 0)
        code = SERVE(mount, serve_list(mount, attr.ino, names, known));
    return end(mount, &call, path, code);
}

int fs_mkdir(struct mount *mount, const char *path)
{
    struct call call;
    call_begin(&call, mount->witness, "mkdir %s", path);
    return end(mount, &call, path,
               create(mount, path, (struct op_create){.mode = S_IFDIR | 0755}, NULL));
}

int fs_mknod(struct mount *mount, const char *path, uint64_t device)
{
    struct call call;
    call_begin(&call, mount->witness, "mknod %s", path);
    const struct op_create op = {.mode = S_IFCHR | 0644, .rdev = device};
    return end(mount, &call, path, create(mount, path, op, NULL));
}

int fs_symlink(struct mount *mount, const char *path, const char *target)
{
    struct call call;
    call_begin(&call, mount->witness, "symlink %s", path);
    const struct op_create op = {.mode = S_IFLNK, .target = target};
    return end(mount, &call, path, create(mount, path, op, NULL));
}

int fs_link(struct mount *mount, const char *from, const char *to)
{
    struct call call;
    call_begin(&call, mount->witness, "link %s to %s", from, to);
    struct client_stat stat;
    int code = find(mount, from, &stat.attr);
    struct op_link op = {.ino = stat.attr.ino};
    if (code == 0)
        code = find_parent(mount, to, &op.parent, &op.name);
    return end(mount, &call, to, code ? code : CALL(mount, client_link, &op, &stat));
}

int fs_give_name(struct file *file, const char *path)
{
    struct call call;
    call_begin(&call, file->mount->witness, "link an unnamed file to %s", path);
    call.needs_room = true;
    struct op_link op = {.ino = file->ino};
    int code = find_parent(file->mount, path, &op.parent, &op.name);
    if (code == 0)
        code = CALL(file->mount, client_link, &op, &(struct client_stat){0});
    /* It has gone, which only the end of its session explains. */
    return end_on_file(file, &call, code == -ENOENT ? -ESTALE : code);
}

int fs_remove(struct mount *mount, const char *path, bool directory)
{
    struct call call;
    call_begin(&call, mount->witness, "remove %s", path);
    struct op_unlink op = {.directory = directory};
    int code = find_parent(mount, path, &op.parent, &op.name);
    return end(mount, &call, path, code ? code : CALL(mount, client_unlink, &op));
}

static int run_rename(struct mount *mount, const char *from, const char *to, struct op_rename op,
                      bool moves_directory)
{
    struct call call;
    call_begin(&call, mount->witness, "rename %s %s %s", from, op.exchange ? "with" : "to", to);
    call.moves_directory = moves_directory;
    int code = find_parent(mount, from, &op.parent, &op.name);
    if (code == 0)
        code = find_parent(mount, to, &op.new_parent, &op.new_name);
    if (code == 0)
        code = CALL(mount, client_rename, &op, NULL);
    /* A file that has lost bytes is refused another's place, however long ago that was. */
    if (code == -EIO || code == -ENOSPC || code == -EDQUOT) {
        struct attr attr;
        uint64_t since = find(mount, from, &attr) == 0
                             ? unsynced_since(unsynced_of(mount->witness, attr.ino))
                             : mount->started;
        call.exposed_since = MIN(call.exposed_since, since);
    }
    return end(mount, &call, to, code);
}

int fs_rename(struct mount *mount, const char *from, const char *to)
{
    return run_rename(mount, from, to, (struct op_rename){0}, false);
}

int fs_rename_as(struct mount *mount, const char *from, const char *to, struct op_rename op)
{
    return run_rename(mount, from, to, op, false);
}

int fs_move_directory(struct mount *mount, const char *from, const char *to)
{
    return run_rename(mount, from, to, (struct op_rename){0}, true);
}

int fs_sync_directory(struct mount *mount, const char *path)
{
    struct call call;
    call_begin(&call, mount->witness, "sync %s", path ? path : "the mount");
    struct attr attr;
    int code = find(mount, path ? path : "", &attr);
    if (code == 0)
        code = CALL(mount, client_sync_directory, attr.ino, !path);
    /* This reports any loss that no fsync has, even if a close did so long ago. */
    if (!path && mount_losses(mount) > 0)
        call.exposed_since = mount->started;
    return end(mount, &call, path ? path : "", code);
}
