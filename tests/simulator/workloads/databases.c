/* Each mount syncs a file of its own again and again, as a database does, so that it gets a tail.
 * Now and then another mount, or a snapshot, wants that file. */
#include "common/env/clock.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/blocks.h"

enum {
    DATABASES = 4,
    BLOCKS = 24,
    JOURNAL_SIZE = 700,
};

static struct database {
    const struct node *owner;
    struct blocks blocks;
    char path[32], journal[32];
    uint64_t journalled; /* the value that its journal must have; 0 if nothing is promised */
} databases[DATABASES];

static uint64_t folder;
static double visits; /* the chance that a step goes to another mount's file */

static void prepare(struct mount *observer)
{
    size_t size = knob_at_least("page_size", "300|4096|4096", PATTERN_MIN);
    visits = (double)knob_number("visit_percent", "0|2|10") / 100;
    MUST(fs_mkdir(observer, "databases"));
    MUST(fs_stat(observer, "databases", &folder, NULL));
    for (unsigned i = 0; i < DATABASES; i++) {
        struct database *database = &databases[i];
        g_snprintf(database->path, sizeof database->path, "databases/%u", i);
        g_snprintf(database->journal, sizeof database->journal, "databases/%u-journal", i);
        blocks_create(&database->blocks, observer, database->path, size, BLOCKS);
    }
}

/* NULL if there are more mounts than databases. */
static struct database *own_database(void)
{
    for (struct database *at = databases; at < databases + DATABASES; at++) {
        at->owner = at->owner ? at->owner : node_current();
        if (at->owner == node_current())
            return at;
    }
    return NULL;
}

static void check_journal(struct database *database, struct mount *mount)
{
    struct file *file;
    g_autoptr(GString) bytes = g_string_new(NULL);
    int code = fs_open(mount, database->journal, O_RDONLY, &file);
    REQUIRE(code != -ENOENT, "lost", "%s has gone", database->journal);
    if (code < 0)
        return;
    code = fs_read(file, 0, 2 * JOURNAL_SIZE, bytes);
    fs_close(file);
    REQUIRE(code < 0 || (bytes->len == JOURNAL_SIZE &&
                         pattern_matches(bytes->str, bytes->len, database->journalled, 0)),
            "stale-read", "%s lacks what was synced", database->journal);
}

static void remove_journal(struct database *database, struct mount *mount)
{
    database->journalled = 0;
    fs_remove(mount, database->journal, false);
}

/* It is synced twice, as SQLite's is. */
static int write_journal(struct database *database, struct mount *mount)
{
    struct file *file;
    int code = fs_open(mount, database->journal, O_RDWR | O_CREAT, &file);
    if (code < 0)
        return code;
    char bytes[JOURNAL_SIZE];
    uint64_t value = 0;
    for (int i = 0; i < 2 && code == 0; i++) {
        pattern_fill(bytes, sizeof bytes, value = pattern_new_value(), 0);
        code = fs_write(file, 0, bytes, sizeof bytes);
        code = code < 0 ? code : fs_fsync(file);
    }
    database->journalled = code == 0 ? value : 0;
    fs_close(file);
    return code;
}

static void change_and_sync(struct database *database, struct worker *worker)
{
    for (uint64_t left = dice_spread(1, 3); worker->file && left > 0; left--)
        blocks_change(&database->blocks, worker);
    if (worker->file)
        worker_sync(worker);
}

static void transact(struct database *database, struct worker *worker, bool journals, bool locks)
{
    if (locks && fs_lock(worker->file, false, LOCK_TYPE_EXCLUSIVE) < 0) {
        worker_close(worker);
        return;
    }
    if (!journals || write_journal(database, worker->mount) == 0)
        change_and_sync(database, worker);
    if (journals)
        remove_journal(database, worker->mount);
    if (worker->file && ((dice_chance(0.1) && blocks_read(&database->blocks, worker->file) < 0) ||
                         (locks && fs_lock(worker->file, false, LOCK_TYPE_NONE) < 0)))
        worker_close(worker);
}

static void visit(struct database *database, struct mount *mount, bool writes)
{
    struct worker guest = {.mount = mount, .unsynced = g_ptr_array_new()};
    if (fs_open(mount, database->path, O_RDWR, &guest.file) == 0 &&
        blocks_read(&database->blocks, guest.file) == 0 && writes)
        change_and_sync(database, &guest);
    worker_close(&guest);
    g_ptr_array_free(guest.unsynced, true);
}

/* If the master is slow, the checkpoint that goes along with it is left in doubt. */
static void give_up_a_call(struct mount *mount)
{
    struct mount hasty = mount_in_haste(mount, dice_spread(10 * US, 3 * MS));
    fs_setattr(&hasty, "databases", &(struct op_setattr){.set = SET_MTIME, .mtime = clock_wall()});
}

static void step(struct worker *worker)
{
    struct database *database = own_database();
    if (!database || dice_chance(visits)) {
        visit(&databases[dice_below(DATABASES)], worker->mount, dice_chance(0.5));
        return;
    }
    if (database->journalled)
        check_journal(database, worker->mount);
    if (!worker->file && (fs_open(worker->mount, database->path,
                                  O_RDWR | (dice_chance(0.2) ? O_SYNC : 0), &worker->file) < 0 ||
                          blocks_read(&database->blocks, worker->file) < 0))
        worker_close(worker);
    bool journals = dice_chance(0.3), locks = dice_chance(0.3);
    for (uint64_t left = dice_spread(1, 12); worker->file && left > 0; left--)
        transact(database, worker, journals, locks);
    if (dice_chance(0.3))
        give_up_a_call(worker->mount);
    if (dice_chance(0.03))
        worker_close(worker);
}

static void check_snapshot(struct mount *mount, const char *name, struct sighting sighting)
{
    for (unsigned i = 0; i < DATABASES; i++) {
        const struct blocks *blocks = &databases[i].blocks;
        g_autofree char *path = g_strdup_printf("databases/.snapshots/%s/%u", name, i);
        g_autoptr(GString) bytes = g_string_new(NULL);
        struct file *file;
        if (fs_open(mount, path, O_RDONLY, &file) < 0)
            continue;
        if (fs_read(file, 0, blocks->size * blocks->count, bytes) == 0)
            blocks_check(blocks, 0, blocks->count, bytes, sighting);
        fs_close(file);
    }
}

/* Seldom, since the mounts then do without tails for a while. */
static void administer(struct mount *observer)
{
    if (!dice_chance(visits / 2 + 0.02))
        return;
    SCOPED_ARENA(arena);
    const struct snapshot_request request = {
        .ino = folder,
        .name = arena_printf(&arena, "s%" PRIu64, pattern_new_value()),
        .id = random_id()};
    uint64_t began = now();
    if (admin_call(route_snapshot_create(), &request,
                   arena_alloc(&arena, route_snapshot_create()->reply()->size), &arena) == 0)
        check_snapshot(observer, request.name, (struct sighting){NULL, began, now()});
    admin_call(route_snapshot_delete(), &request,
               arena_alloc(&arena, route_snapshot_delete()->reply()->size), &arena);
}

static void verify(struct mount *mount)
{
    for (const struct database *at = databases; at < databases + DATABASES; at++)
        blocks_verify(&at->blocks, mount);
}

const struct workload workload_databases = {prepare, step, .workers = 1, .administer = administer,
                                            .verify = verify};
