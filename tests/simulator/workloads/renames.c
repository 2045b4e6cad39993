/* Files that are replaced by renaming, and removed, while others read them; and a baton, one file
 * that all rename in turn. A reader that holds a file open keeps it, whatever becomes of its name.
 */
#include "tests/simulator/workloads/workload.h"

enum {
    NAMES = 4,
    SIZE_MAX_BYTES = 60000
};

static const char *const paths[NAMES] = {"names/a", "names/b", "names/c", "names/d"};
static struct history histories[NAMES];

static void prepare(struct mount *observer)
{
    MUST(fs_mkdir(observer, "names"));
    MUST(fs_mkdir(observer, "drafts"));
    MUST(fs_mkdir(observer, "baton"));
    MUST(fs_mkdir(observer, "baton/0"));
}

static void see(struct mount *mount, size_t name, uint64_t began, uint64_t value)
{
    history_check(&histories[name],
                  &(struct sighting){mount->witness, began, now(), paths[name], value});
}

/* `draft` takes the name; if it is NULL, the name is removed. */
static void change_name(struct mount *mount, size_t name, const char *draft, uint64_t value)
{
    uint64_t losses = mount_losses(mount);
    struct change *change = change_begin(mount->witness, value);
    history_add(&histories[name], change);
    int code = draft ? fs_rename(mount, draft, paths[name]) : fs_remove(mount, paths[name], false);
    if (code == -ENOENT) {
        REQUIRE(!draft || mount->witness->writebehind, "twice",
                "%s has gone, though nobody else renames it", draft);
        uint64_t began = change->began;
        change_withdraw(change);
        if (!draft)
            see(mount, name, began, 0);
    }
    if (code)
        return;
    change_share(change);
    /* Another worker's sync may be the one that reports a loss in this directory. */
    if (!mount->witness->writebehind ||
        (dice_chance(0.5) && fs_sync_directory(mount, "names") == 0 &&
         mount_losses(mount) == losses))
        change_make_durable(change);
}

static void replace(struct mount *mount, size_t name)
{
    uint64_t value = pattern_new_value();
    g_autofree char *draft =
        g_strdup_printf("%s/%" PRIu64, dice_chance(0.5) ? "names" : "drafts", value);
    if (whole_write(mount, draft, value, whole_size(value, SIZE_MAX_BYTES), false) == 0)
        change_name(mount, name, draft, value);
}

static int read_whole(struct file *file, uint64_t *value)
{
    int code = whole_read(file, SIZE_MAX_BYTES, value);
    REQUIRE(code || *value, "lost", "%s was renamed into place whole, and is short", file->path);
    return code;
}

/* Leaves `*file` open if it can. */
static int look(struct mount *mount, size_t name, struct file **file)
{
    uint64_t began = now(), value = 0;
    int code = fs_open(mount, paths[name], O_RDONLY, file);
    if (code == 0)
        code = read_whole(*file, &value);
    if (code && code != -ENOENT)
        return code;
    see(mount, name, began, value);
    return 0;
}

static void pass_baton(struct mount *mount)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    if (fs_list(mount, "baton", names) < 0 || names->len == 0)
        return; /* a listing may miss a name that moves meanwhile */
    g_autofree char *from = g_strconcat("baton/", names->pdata[0], NULL);
    g_autofree char *to = g_strdup_printf("baton/%" PRIu64, pattern_new_value());
    int code = fs_rename(mount, from, to);
    if (code == -ENOENT)
        REQUIRE(fs_stat(mount, to, NULL, NULL) != 0, "twice",
                "renaming %s fails, and yet %s exists", from, to);
    else if (code == 0)
        REQUIRE(fs_stat(mount, from, NULL, NULL) != 0, "stale-read", "%s is still there", from);
}

static void step(struct worker *worker)
{
    size_t name = dice_below(NAMES);
    uint64_t choice = dice_between(worker->only_reads ? 5 : 0, 9);
    if (choice < 3) {
        replace(worker->mount, name);
    } else if (choice < 4) {
        change_name(worker->mount, name, NULL, 0);
    } else if (choice < 5) {
        pass_baton(worker->mount);
    } else if (choice < 7 && worker->file) {
        if (read_whole(worker->file, &(uint64_t){0}) < 0)
            worker_close(worker);
    } else {
        worker_close(worker);
        look(worker->mount, name, &worker->file);
    }
}

static void verify(struct mount *mount)
{
    for (size_t name = 0; name < NAMES; name++) {
        struct file *file;
        MUST(look(mount, name, &file));
        if (file)
            fs_close(file);
    }
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    MUST(fs_list(mount, "baton", names));
    REQUIRE(names->len == 1, "lost", "there are %u batons", names->len);
}

const struct workload workload_renames = {prepare, step, .workers = 3, .verify = verify};
