/* Each program keeps a file of its own locked, as a hypervisor or a database does.
 * Nobody else wants it, so a session that merely lapses must cost neither the lock nor a write. */
#include "tests/simulator/workloads/workload.h"

static unsigned files;
static bool only_lapses; /* the run has no fault that may lose a lock or a write */

static void prepare(struct mount *observer)
{
    only_lapses = knob_is_on("only_lapses", "off");
    MUST(fs_mkdir(observer, "images"));
}

static int rewrite(struct file *file)
{
    uint64_t value = dice_below(1000000) + 1;
    char bytes[PATTERN_MIN];
    g_autoptr(GString) found = g_string_new(NULL);
    pattern_fill(bytes, sizeof bytes, value, 0);
    int code = fs_write(file, 0, bytes, sizeof bytes);
    fiber_sleep(dice_spread(100 * US, 500 * MS));
    if (code || (code = fs_fsync(file)) || (code = fs_read(file, 0, 2 * PATTERN_MIN, found)))
        return code;
    REQUIRE(found->len == sizeof bytes && pattern_matches(found->str, found->len, value, 0),
            "stale-read", "%s lacks what was synced under its lock", file->path);
    return 0;
}

/* Taking it several times gets it delegated. */
static int lock_anew(struct file *file)
{
    bool flock = file->ino % 2;
    int code = fs_lock(file, flock, LOCK_TYPE_EXCLUSIVE);
    for (uint64_t left = dice_below(6); code == 0 && left > 0; left--)
        if ((code = fs_lock(file, flock, LOCK_TYPE_NONE)) == 0)
            code = fs_lock(file, flock, LOCK_TYPE_EXCLUSIVE);
    return code;
}

static void step(struct worker *worker)
{
    bool anew = !worker->file || dice_chance(0.8);
    if (!worker->file) {
        g_autofree char *path = g_strdup_printf("images/%u", ++files);
        if (fs_open(worker->mount, path, O_RDWR | O_CREAT, &worker->file))
            return;
    }
    int code = anew ? lock_anew(worker->file) : 0;
    if (code == 0)
        code = rewrite(worker->file);
    REQUIRE(code == 0 || !only_lapses, "lock", "%s fails on %s, though nobody else has used it",
            worker->file->path, node_current()->name);
    if (code < 0)
        worker_close(worker);
}

const struct workload workload_images = {prepare, step, .workers = 1};
