/* The one file of the simulator that knows fuse/client/client.h. */
#include "tests/simulator/cluster/mount.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "fuse/client/client.h"
#include "tests/simulator/cluster/servers.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/trace.h"

enum {
    STALE_TRIES = 20 /* the kernel also looks a name up again if its inode has gone */
};

static struct client_counters count(struct mount *mount)
{
    struct client_counters counters;
    client_count(mount->client, &counters);
    return counters;
}

static struct revocation *revoke_nothing(void *context, const struct lease_loss *loss)
{
    return NULL;
}

static void distrust_nothing(void *context, uint64_t ino)
{
}

static bool abandon(void *mount, uint64_t ino)
{
    g_hash_table_add(((struct mount *)mount)->abandoned, g_memdup2(&ino, sizeof ino));
    return true;
}

static void revive(void *mount)
{
    g_hash_table_remove_all(((struct mount *)mount)->abandoned);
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
    mount->abandoned = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    const struct outer_cache outer = {mount,  revoke_nothing,  NULL, distrust_nothing, abandon,
                                      revive, distrust_nothing};
    const struct client_hooks hooks = {g_memdup2(&outer, sizeof outer)};
    for (;; fiber_sleep(SECOND)) {
        struct call call;
        call_begin(&call, mount->witness, "mount %s", root);
        int code = client_new(&settings, &hooks, root, &mount->caller, &mount->client, &mount->root,
                              &(struct error){0});
        if (call_end(&call, code, code ? 0 : count(mount).session) == 0)
            break;
    }
    mount->started = now();
    return mount;
}

int mount_stop(struct mount *mount)
{
    struct call call;
    call_begin(&call, mount->witness, "unmount");
    int code = client_free(g_steal_pointer(&mount->client), &mount->caller, NULL);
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
    return count(mount).losses;
}

static int end_call(struct mount *mount, struct call *call, const char *path, int code)
{
    call->under_quota = g_str_has_prefix(path, QUOTA_FOLDER);
    call->under_flags = g_str_has_prefix(path, FLAGS_FOLDER);
    /* The loss of a queue is reported at the next call on each thing that it concerned. */
    const struct client_counters counters = count(mount);
    if (mount->witness->writebehind && counters.losses > 0)
        call->exposed_since = MIN(call->exposed_since, mount->started);
    /* That reports no loss, and needs no cause. */
    call->in_haste = code == -ETIMEDOUT && mount->caller.deadline_ms;
    return call_end(call, call->in_haste ? -EAGAIN : code, counters.session);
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

static int walk(struct mount *mount, const char *path, size_t length, struct attr *attr)
{
    struct client_stat stat = {.attr.ino = mount->root};
    int code = 0;
    for (size_t at = 0, end; at < length && code == 0; at = end + 1) {
        end = at + strcspn(path + at, "/");
        g_autofree char *name = g_strndup(path + at, end - at);
        code = client_lookup(mount->client, &mount->caller, stat.attr.ino, name, &stat);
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

static int create(struct mount *mount, const char *path, struct op_create op, struct file *file)
{
    struct client_stat stat = {0};
    int code = find_parent(mount, path, &op.parent, &op.name);
    if (code == 0)
        code = client_create(mount->client, &mount->caller, &op, &stat,
                             file ? &(struct open_mode){.writable = true} : NULL,
                             file ? &file->handle : NULL);
    if (file)
        file->ino = stat.attr.ino;
    return code;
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
            code = client_open(file->mount->client, &file->mount->caller, file->ino,
                               &(struct open_mode){file->flags & O_RDWR, file->flags & O_APPEND},
                               &file->handle);
        if (code == 0 && g_hash_table_contains(file->mount->abandoned, &file->ino)) {
            client_release(file->mount->client, file->handle);
            code = -ESTALE;
        }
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
    int code =
        client_flush(file->mount->client, &file->mount->caller, file->handle, lock_owner(file));
    client_release(file->mount->client, file->handle);
    code = end_on_file(file, &call, code);
    g_free(file);
    return code;
}

static void deliver(void *bytes, const struct read_result *result)
{
    for (int i = 0; i < result->count; i++)
        g_string_append_len(bytes, result->parts[i].iov_base, (gssize)result->parts[i].iov_len);
}

int fs_read(struct file *file, uint64_t offset, size_t length, GString *bytes)
{
    struct call call;
    call_begin(&call, file->mount->witness, "read %s at %" PRIu64 ", %zu bytes", file->path, offset,
               length);
    const struct read_request request = {
        .offset = offset, .length = length, .deliver = deliver, .context = bytes};
    g_string_truncate(bytes, 0);
    int code = client_read(file->mount->client, &file->mount->caller, file->handle, &request);
    if (code == 0)
        client_note_read(file->mount->client, file->ino);
    return end_on_file(file, &call, code);
}

int fs_write(struct file *file, uint64_t offset, const void *data, size_t length)
{
    struct call call;
    call_begin(&call, file->mount->witness, "%s %s at %" PRIu64 ", %zu bytes",
               file->flags & O_APPEND ? "append" : "write", file->path, offset, length);
    const struct write_request request = {.offset = offset,
                                          .data = data,
                                          .length = length,
                                          .append = file->flags & O_APPEND,
                                          .sync = file->flags & O_SYNC};
    if (request.sync)
        unsynced_begin_sync(file_unsynced(file));
    int code = client_write(file->mount->client, &file->mount->caller, file->handle, &request);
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
    int code = client_fsync(file->mount->client, &file->mount->caller, file->handle);
    bool gave_up = code == -EINTR || code == -ETIMEDOUT;
    return end_sync(file, &call, code, gave_up ? SYNC_PERHAPS_FAILED : SYNC_FAILED);
}

int fs_truncate(struct file *file, uint64_t size)
{
    struct call call;
    call_begin(&call, file->mount->witness, "truncate %s to %" PRIu64, file->path, size);
    const struct op_setattr op = {.ino = file->ino, .set = SET_SIZE, .size = size};
    return end_on_file(file, &call,
                       client_setattr(file->mount->client, &file->mount->caller, file->handle, &op,
                                      &(struct client_stat){0}));
}

static int change_range(struct file *file, uint64_t offset, uint64_t length, bool punch)
{
    struct call call;
    call_begin(&call, file->mount->witness, "%s %s at %" PRIu64 ", %" PRIu64 " bytes",
               punch ? "punch" : "preallocate", file->path, offset, length);
    const struct op_fallocate op = {
        file->ino, offset, length, punch, .keep_size = true, .preallocate = !punch};
    return end_on_file(
        file, &call,
        client_fallocate(file->mount->client, &file->mount->caller, file->handle, &op));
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
    return end_on_file(file, &call,
                       client_clone(file->mount->client, &file->mount->caller, source->handle,
                                    file->handle, &op, &(uint64_t){0}));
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

int fs_lock(struct file *file, bool flock, uint32_t type)
{
    bool take = type != LOCK_TYPE_NONE;
    struct call call;
    call_begin(&call, file->mount->witness, "%s %s", take ? "lock" : "unlock", file->path);
    call.waits_for_lock = take;
    struct lock_wait wait = {
        .request = {
            .handle = file->handle,
            .lock = {.owner = lock_owner(file), .flock = flock, .type = type, .last = INT64_MAX},
            .wait = take,
            .done = end_lock_wait}};
    client_lock(file->mount->client, &file->mount->caller, &wait.request);
    while (!wait.done)
        fiber_wait(&wait.waiter, NEVER);
    return end_on_file(file, &call, wait.code);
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
        code = client_setattr(mount->client, &mount->caller, NULL, op, &stat);
    return end(mount, &call, path, refusable && code == -EOPNOTSUPP ? 0 : code);
}

int fs_setxattr(struct mount *mount, const char *path, const char *name)
{
    struct call call;
    call_begin(&call, mount->witness, "setxattr %s", path);
    struct attr attr;
    int code = find(mount, path, &attr);
    const struct op_setxattr op = {attr.ino, name, .remove = attr.xattr_count > 0};
    if (code == 0)
        code = client_setxattr(mount->client, &mount->caller, &op);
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

int fs_list(struct mount *mount, const char *path, GPtrArray *names)
{
    struct call call;
    call_begin(&call, mount->witness, "list %s", path);
    struct attr attr;
    int code = find(mount, path, &attr);
    if (code == 0) {
        struct listing *listing = client_listing_open(mount->client, attr.ino);
        struct page page = {names, 0};
        const struct listing_reader reader = {
            .plus = dice_chance(0.7), .take = take_entry, .context = &page};
        uint64_t from;
        do {
            from = page.cookie;
            code = client_list(mount->client, &mount->caller, listing, from, &reader);
        } while (code == 0 && page.cookie != from);
        client_listing_close(mount->client, listing);
    }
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
    return end(mount, &call, to,
               code ? code : client_link(mount->client, &mount->caller, &op, &stat));
}

int fs_give_name(struct file *file, const char *path)
{
    struct call call;
    call_begin(&call, file->mount->witness, "link an unnamed file to %s", path);
    struct op_link op = {.ino = file->ino};
    int code = find_parent(file->mount, path, &op.parent, &op.name);
    if (code == 0)
        code =
            client_link(file->mount->client, &file->mount->caller, &op, &(struct client_stat){0});
    /* It has gone, which only the end of its session explains. */
    return end_on_file(file, &call, code == -ENOENT ? -ESTALE : code);
}

int fs_remove(struct mount *mount, const char *path, bool directory)
{
    struct call call;
    call_begin(&call, mount->witness, "remove %s", path);
    struct op_unlink op = {.directory = directory};
    int code = find_parent(mount, path, &op.parent, &op.name);
    return end(mount, &call, path, code ? code : client_unlink(mount->client, &mount->caller, &op));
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
        code = client_rename(mount->client, &mount->caller, &op, NULL);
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
        code = client_sync_directory(mount->client, &mount->caller, attr.ino, !path);
    /* This reports any loss that no fsync has, even if a close did so long ago. */
    if (!path && mount_losses(mount) > 0)
        call.exposed_since = mount->started;
    return end(mount, &call, path ? path : "", code);
}
