/* What NFS servers and containers use. Unnamed files get names, renames leave whiteouts, and reads
 * cross the setting of atime. Meanwhile chattr's flags come and go on a file and a directory that
 * all mounts are changing: no write may be lost to one, and nothing may get past it. */
#include <sys/stat.h>

#include "common/env/clock.h"
#include "tests/simulator/workloads/workload.h"

#define FOLDER "hosting"
#define GUARDED_FILE FLAGS_FOLDER "/file"
#define GUARDED_FOLDER FLAGS_FOLDER "/folder"

enum {
    SIZE_MAX_BYTES = 20000,
    GUARDED_BYTES = 200,
    LONG_AGO = 1000,
};

static void prepare(struct mount *observer)
{
    MUST(fs_mkdir(observer, FOLDER));
    MUST(fs_mkdir(observer, FLAGS_FOLDER));
    MUST(fs_mkdir(observer, GUARDED_FOLDER));
    MUST(whole_write(observer, GUARDED_FILE, pattern_new_value(), GUARDED_BYTES, true));
}

/* The calls' own checks do the rest: a refused commit would be an EIO without a cause. */
static void write_guarded(struct mount *mount)
{
    struct file *file;
    char bytes[GUARDED_BYTES];
    if (fs_open(mount, GUARDED_FILE, O_RDWR | (dice_chance(0.5) ? O_APPEND : 0), &file) < 0)
        return;
    do {
        pattern_fill(bytes, sizeof bytes, pattern_new_value(), 0);
        fs_write(file, 0, bytes, sizeof bytes);
        fiber_sleep(dice_spread(MS, SECOND));
    } while (dice_chance(0.7));
    fs_fsync(file);
    fs_close(file);
}

static void change_guarded_names(struct mount *mount)
{
    g_autofree char *path = g_strdup_printf(GUARDED_FOLDER "/%s", node_current()->name);
    if (fs_symlink(mount, path, "elsewhere") != 0 || dice_chance(0.5))
        fs_remove(mount, path, false);
    if (dice_chance(0.3))
        fs_sync_directory(mount, GUARDED_FOLDER);
}

/* False if it has been left without a name, or may have been. */
static bool publish(struct mount *mount, const char *path, uint64_t value)
{
    struct file *file;
    if (fs_open(mount, FOLDER, O_RDWR | O_TMPFILE, &file) < 0)
        return false;
    size_t size = whole_size(value, SIZE_MAX_BYTES);
    g_autofree char *bytes = g_malloc(size);
    pattern_fill(bytes, size, value, 0);
    bool named =
        fs_write(file, 0, bytes, size) == 0 && dice_chance(0.8) && fs_give_name(file, path) == 0;
    fs_close(file);
    return named;
}

static void check_atime(struct mount *mount, const char *path)
{
    uint64_t losses = mount_losses(mount);
    struct op_setattr back = {.set = SET_ATIME, .atime.tv_sec = LONG_AGO};
    struct attr attr;
    if (fs_setattr(mount, path, &back) < 0)
        return;
    fiber_sleep(dice_spread(MS, 2 * SECOND));
    if (fs_sync_directory(mount, FOLDER) < 0 || fs_attr(mount, path, &attr) < 0 ||
        mount_losses(mount) != losses)
        return;
    REQUIRE(attr.atime.tv_sec == LONG_AGO, "stale-read",
            "an earlier read has moved the atime that was set on %s", path);
}

static void check_whiteout(struct mount *mount, const char *path, const char *moved)
{
    struct attr before, left, arrived;
    if (fs_attr(mount, path, &before) < 0 ||
        fs_rename_as(mount, path, moved, (struct op_rename){.whiteout = true}) < 0)
        return;
    int left_code = fs_attr(mount, path, &left);
    int code = fs_attr(mount, moved, &arrived);
    if (call_is_in_doubt(left_code) || call_is_in_doubt(code))
        return;
    REQUIRE(left_code == 0 && S_ISCHR(left.mode) && code == 0 && arrived.ino == before.ino,
            "stale-read", "the rename of %s has left no whiteout, or has not moved the file", path);
}

static void use_own_file(struct mount *mount)
{
    uint64_t value = pattern_new_value(), found;
    g_autofree char *path = g_strdup_printf(FOLDER "/%" PRIu64, value);
    g_autofree char *moved = g_strconcat(path, ".moved", NULL);
    if (!publish(mount, path, value))
        return;
    int code = whole_read_path(mount, path, SIZE_MAX_BYTES, &found);
    REQUIRE(call_is_in_doubt(code) || found == value, "lost", "%s has not appeared whole", path);
    check_atime(mount, path);
    check_whiteout(mount, path, moved);
    fs_remove(mount, path, false);
    fs_remove(mount, moved, false);
}

static void step(struct worker *worker)
{
    uint64_t choice = dice_below(3);
    if (choice == 0)
        write_guarded(worker->mount);
    else if (choice == 1)
        change_guarded_names(worker->mount);
    else
        use_own_file(worker->mount);
}

static int set_flags(struct mount *observer, const char *path, uint32_t flags)
{
    return fs_setattr(observer, path, &(struct op_setattr){.set = SET_FLAGS, .flags = flags});
}

static bool obeys(const struct attr *before, const struct attr *after)
{
    if (after->size == before->size)
        return after->data_version == before->data_version &&
               clock_compare(after->mtime, before->mtime) == 0;
    /* Each commit of appends adds a record at least. */
    return (before->flags & ATTR_APPEND) && after->size > before->size &&
           after->data_version - before->data_version <=
               (after->size - before->size) / GUARDED_BYTES;
}

static void administer(struct mount *observer)
{
    const char *path = dice_chance(0.5) ? GUARDED_FILE : GUARDED_FOLDER;
    uint32_t flag = dice_chance(0.5) ? ATTR_IMMUTABLE : ATTR_APPEND;
    struct attr before, after;
    bool known = set_flags(observer, path, flag) == 0 && fs_attr(observer, path, &before) == 0;
    fiber_sleep(dice_spread(MS, 3 * SECOND));
    if (known && fs_attr(observer, path, &after) == 0)
        REQUIRE(obeys(&before, &after), "wrong-bytes", "%s has changed against its flags", path);
    set_flags(observer, path, 0);
}

const struct workload workload_hosting = {prepare, step, .workers = 1, .administer = administer};
