/* What write-behind is for: each step fills a new directory with small files, and may sync it,
 * while other mounts look in. If the mount dies, a prefix of the files must survive. */
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/workloads/workload.h"

enum {
    FILES_USUAL = 12,
    FILES_MAX = 120, /* a mount that is not write-behind gets tails for the later ones */
    SIZE_MAX_BYTES = 20000,
    VERIFIED_MAX = 12, /* directories that each mount reads in the end, but the observer */
};

struct batch {
    char path[32];
    struct witness *maker;
    unsigned count;
    struct change *files[FILES_MAX];
};

static GPtrArray *batches;
static double long_batches; /* their share */

static void prepare(struct mount *observer)
{
    batches = g_ptr_array_new();
    long_batches = (double)knob_number("long_batch_percent", "0|0|10") / 100;
    MUST(fs_mkdir(observer, "unpacked"));
}

static char *path_in(const struct batch *batch, unsigned index)
{
    return g_strdup_printf("%s/%u", batch->path, index);
}

static void unpack(struct mount *mount)
{
    struct batch *batch = g_new0(struct batch, 1);
    g_snprintf(batch->path, sizeof batch->path, "unpacked/%" PRIu64, pattern_new_value());
    batch->maker = mount->witness;
    int code = fs_mkdir(mount, batch->path);
    REQUIRE(code != -EEXIST, "twice", "%s exists already", batch->path);
    g_ptr_array_add(batches, batch);
    bool is_long = long_batches > 0 && dice_chance(long_batches);
    uint64_t count = is_long ? FILES_MAX - dice_below(FILES_MAX / 3) : dice_spread(1, FILES_USUAL);
    while (code == 0 && batch->count < count) {
        g_autofree char *path = path_in(batch, batch->count);
        struct change *file = change_begin(mount->witness, pattern_new_value());
        batch->files[batch->count++] = file;
        code =
            whole_write(mount, path, file->value, whole_size(file->value, SIZE_MAX_BYTES), false);
        if (code == 0)
            (mount->witness->writebehind ? change_share : change_make_durable)(file);
    }
    if (code == 0 && dice_chance(0.4) && fs_sync_directory(mount, batch->path) == 0)
        for (unsigned i = 0; i < batch->count; i++)
            change_make_durable(batch->files[i]);
}

/* From the last to the first, so that a file which is there vouches for those before it. */
static int inspect(const struct batch *batch, struct mount *mount)
{
    bool later_is_there = false;
    for (unsigned i = batch->count; i-- > 0;) {
        g_autofree char *path = path_in(batch, i);
        uint64_t began = now(), value;
        int code = whole_read_path(mount, path, SIZE_MAX_BYTES, &value);
        if (code && code != -ENOENT)
            return code;
        const struct history own = {&(GSList){batch->files[i]}};
        history_check(&own, &(struct sighting){mount->witness, began, now(), path, value});
        REQUIRE(value || !later_is_there || batch->maker == mount->witness ||
                    batch->maker->session_changed > batch->files[0]->began ||
                    trouble_since(TROUBLE_ROOM, batch->files[0]->began) ||
                    trouble_since(TROUBLE_MASTER_DISK, batch->files[0]->began),
                "order", "%s is missing or short, though a later file is there", path);
        later_is_there |= code == 0;
    }
    return 0;
}

static void step(struct worker *worker)
{
    if (dice_chance(0.5))
        return;
    if (batches->len == 0 || dice_chance(0.5))
        unpack(worker->mount);
    else
        inspect(batches->pdata[batches->len - dice_spread(1, batches->len)], worker->mount);
}

static void verify(struct mount *mount)
{
    bool all = mount->witness->node->role == NODE_OBSERVER;
    for (guint i = all ? 0 : batches->len - MIN(batches->len, VERIFIED_MAX); i < batches->len; i++)
        MUST(inspect(batches->pdata[i], mount));
}

const struct workload workload_unpacking = {prepare, step, .workers = 1, .verify = verify};
