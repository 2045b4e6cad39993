/* Snapshots of a file that is being overwritten. Each must show the file as a read at that time
 * could have, and the same ever after. */
#include "common/env/clock.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/blocks.h"

enum {
    SLOTS = 3
};

static struct blocks blocks;
static uint64_t folder;

static struct snapshot {
    char name[24]; /* empty if the slot is free */
    uint64_t began, ended;
    GString *bytes; /* NULL until it has been read */
} snapshots[SLOTS];

static void prepare(struct mount *observer)
{
    MUST(fs_mkdir(observer, "kept"));
    MUST(fs_stat(observer, "kept", &folder, NULL));
    blocks_create(&blocks, observer, "kept/table", 3000, 16);
}

static void step(struct worker *worker)
{
    blocks_step(&blocks, worker);
}

static int order(const struct route *route, const char *name)
{
    SCOPED_ARENA(arena);
    return admin_call(route,
                      &(struct snapshot_request){.ino = folder, .name = name, .id = random_id()},
                      arena_alloc(&arena, route->reply()->size), &arena);
}

static void take(struct snapshot *slot)
{
    struct snapshot new = {.began = now()};
    g_snprintf(new.name, sizeof new.name, "s%" PRIu64, pattern_new_value());
    int code = order(route_snapshot_create(), new.name);
    REQUIRE(code != -EEXIST, "twice", "snapshot %s exists already", new.name);
    REQUIRE(code == 0 || trouble_since(TROUBLE_ANY, new.began) ||
                trouble_since(TROUBLE_ROOM, new.began),
            "error", "taking snapshot %s fails with %s, and no fault explains it", new.name,
            error_name(code));
    new.ended = now();
    if (code == 0)
        *slot = new;
}

static void discard(struct snapshot *slot)
{
    struct snapshot old = *slot;
    *slot = (struct snapshot){0};
    order(route_snapshot_delete(), old.name);
}

static int inspect(struct snapshot *snapshot, struct mount *mount)
{
    g_autofree char *path = g_strdup_printf("kept/.snapshots/%s/table", snapshot->name);
    struct file *file;
    int code = fs_open(mount, path, O_RDONLY, &file);
    REQUIRE(code != -ENOENT, "lost", "%s has gone", path);
    if (code)
        return code;
    g_autoptr(GString) bytes = g_string_new(NULL);
    code = fs_read(file, 0, blocks.size * blocks.count + 1, bytes);
    fs_close(file);
    if (code)
        return code;
    blocks_check(&blocks, 0, blocks.count, bytes,
                 (struct sighting){NULL, snapshot->began, snapshot->ended});
    if (snapshot->bytes)
        REQUIRE(g_string_equal(bytes, snapshot->bytes), "wrong-bytes", "%s has changed", path);
    else
        snapshot->bytes = g_steal_pointer(&bytes);
    return 0;
}

static void administer(struct mount *observer)
{
    struct snapshot *slot = &snapshots[dice_below(SLOTS)];
    if (!*slot->name)
        take(slot);
    else if (slot->bytes && dice_chance(0.3))
        discard(slot);
    else
        inspect(slot, observer);
}

static void verify(struct mount *mount)
{
    blocks_verify(&blocks, mount);
    for (size_t i = 0; i < SLOTS; i++)
        if (*snapshots[i].name)
            MUST(inspect(&snapshots[i], mount));
}

const struct workload workload_snapshots = {prepare, step, .workers = 1, .administer = administer,
                                            .verify = verify};
