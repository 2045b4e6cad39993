/* A tree so deep, and a file with so many names, that the master puts off their bookkeeping. A
 * quota and a snapshot come and go above them. In the end the totals must add up. */
#include "common/env/clock.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/workload.h"

#define TOP "deep"

enum {
    LEVELS = 80, /* charges stop on the way from 64 on, and a recount takes a second step */
    NAMES = 40,  /* growth is spread from 33 on */
    QUOTA_LEVEL = 2,
    SIZE_MAX_BYTES = 5000,
};

static char *levels[LEVELS + 1];
static uint64_t inodes[LEVELS + 1];

static void prepare(struct mount *observer)
{
    for (size_t i = 0; i <= LEVELS; i++) {
        levels[i] = i == 0 ? g_strdup(TOP) : g_strconcat(levels[i - 1], "/d", NULL);
        MUST(fs_mkdir(observer, levels[i]));
        MUST(fs_stat(observer, levels[i], &inodes[i], NULL));
    }
    MUST(fs_mkdir(observer, TOP "/box"));
    MUST(whole_write(observer, TOP "/box/inside", pattern_new_value(), SIZE_MAX_BYTES, true));
    MUST(whole_write(observer, TOP "/linked", pattern_new_value(), SIZE_MAX_BYTES, true));
    for (size_t i = 0; i < NAMES; i++) {
        g_autofree char *name = g_strconcat(levels[LEVELS - i], "/linked", NULL);
        MUST(fs_link(observer, TOP "/linked", name));
    }
}

static void append(struct mount *mount, const char *path, int flags)
{
    static const char bytes[SIZE_MAX_BYTES];
    struct file *file;
    if (fs_open(mount, path, O_RDWR | O_APPEND | flags, &file) < 0)
        return;
    fs_write(file, 0, bytes, dice_spread(1, sizeof bytes));
    fs_close(file);
}

static void step(struct worker *worker)
{
    struct mount *mount = worker->mount;
    const char *level = levels[dice_chance(0.5) ? LEVELS : dice_between(1, LEVELS)];
    g_autofree char *linked = g_strconcat(level, "/linked", NULL);
    g_autofree char *plain = g_strconcat(level, "/plain", NULL);
    g_autofree char *box = g_strconcat(levels[LEVELS], "/box", NULL);
    uint64_t kind = dice_below(10);
    if (kind < 4)
        append(mount, TOP "/linked", 0);
    else if (kind < 6 && fs_remove(mount, linked, false) == -ENOENT)
        fs_link(mount, TOP "/linked", linked);
    else if (kind >= 6 && kind < 9 && fs_remove(mount, plain, false) == -ENOENT)
        append(mount, plain, O_CREAT);
    else if (kind == 9 && fs_rename(mount, TOP "/box", box) == -ENOENT)
        fs_rename(mount, box, TOP "/box");
}

static void administer(struct mount *observer)
{
    SCOPED_ARENA(arena);
    struct op_set_quota limits = {.bytes = dice_chance(0.7) ? UINT64_C(1) << 40 : 0,
                                  .owner.kind = dice_chance(0.6) ? "" : "user"};
    const struct snapshot_request snapshot = {.ino = inodes[0], .name = "s", .id = random_id()};
    if (dice_chance(0.5))
        admin_call(route_quota(),
                   &(struct usage_request){.ino = inodes[QUOTA_LEVEL], .set = &limits},
                   &(struct usage_report){0}, &arena);
    else if (admin_call(route_snapshot_create(), &snapshot, &(struct snapshot_list){0}, &arena) ==
             -EEXIST)
        admin_call(route_snapshot_delete(), &snapshot, &(struct nothing){0}, &arena);
}

/* Adds what is in one level, but not below it. */
static void add_level(struct mount *observer, const char *level, struct usage_report *sum)
{
    static const char *const names[] = {"/linked", "/plain", "/box/inside"};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        g_autofree char *path = g_strconcat(level, names[i], NULL);
        uint64_t size;
        int code = fs_stat(observer, path, NULL, &size);
        REQUIRE(code == 0 || code == -ENOENT, "error", "%s fails without a fault", path);
        sum->files += code == 0;
        sum->bytes += code == 0 ? size : 0;
    }
}

static void conclude(struct mount *observer)
{
    struct usage_report sum = {0}, usage;
    for (size_t i = LEVELS + 1; i-- > 0;) {
        SCOPED_ARENA(arena);
        add_level(observer, levels[i], &sum);
        admin_require(route_usage(), &(struct usage_request){.ino = inodes[i]}, &usage, &arena);
        REQUIRE(usage.bytes == sum.bytes && usage.files == sum.files, "quota",
                "at level %zu, %" PRIu64 " bytes in %" PRIu64 " files count as %" PRIu64
                " in %" PRIu64,
                i, sum.bytes, sum.files, usage.bytes, usage.files);
    }
}

const struct workload workload_extremes = {prepare, step, .workers = 1, .administer = administer,
                                           .conclude = conclude};
