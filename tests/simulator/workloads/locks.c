/* Counters that are raised under a lock, one with flock and one with fcntl. A holder must read
 * what the last one stored, and a holder that has lost its lock must store nothing. */
#include "tests/simulator/workloads/workload.h"

static struct counter_file {
    const char *path;
    bool flock;
    uint64_t promised;  /* the highest count that is durable */
    uint64_t tried;     /* the highest that anyone has written */
    GHashTable *stored; /* the set of durable counts */
} counters[] = {{"flock", true}, {"fcntl", false}};

static uint64_t longest_hold;
/* Between runs of locks. With long rests a mount has a file to itself, and gets its locks
 * delegated. */
static uint64_t longest_rest;

static void prepare(struct mount *observer)
{
    longest_hold = knob_duration("lock_hold", "100ms|100ms|5s");
    longest_rest = knob_duration("lock_rest", "0s|8s");
    for (size_t i = 0; i < G_N_ELEMENTS(counters); i++) {
        counters[i].stored = g_hash_table_new(NULL, NULL);
        struct file *file;
        MUST(fs_open(observer, counters[i].path, O_RDWR | O_CREAT, &file));
        MUST(fs_truncate(file, PATTERN_MIN));
        MUST(fs_close(file));
    }
}

static int read_count(const struct counter_file *counter, struct file *file, uint64_t *count)
{
    uint64_t promised = counter->promised;
    g_autoptr(GString) bytes = g_string_new(NULL);
    int code = fs_read(file, 0, 2 * PATTERN_MIN, bytes);
    if (code)
        return code;
    *count = bytes->len == PATTERN_MIN ? pattern_value(bytes->str) : UINT64_MAX;
    REQUIRE(*count <= counter->tried && pattern_matches(bytes->str, bytes->len, *count, 0),
            "wrong-bytes", "%s holds no count", counter->path);
    REQUIRE(*count >= promised, "lock",
            "%s reads %" PRIu64 " from %s, after %" PRIu64 " was stored", node_current()->name,
            *count, counter->path, promised);
    return 0;
}

static int raise_count(struct counter_file *counter, struct file *file)
{
    uint64_t count;
    int code = fs_lock(file, counter->flock, LOCK_TYPE_EXCLUSIVE);
    if (code || (code = read_count(counter, file, &count)))
        return code;
    char bytes[PATTERN_MIN];
    pattern_fill(bytes, sizeof bytes, ++count, 0);
    counter->tried = MAX(counter->tried, count);
    fiber_sleep(dice_spread(100 * US, longest_hold));
    if ((code = fs_write(file, 0, bytes, sizeof bytes)))
        return code;
    fiber_sleep(dice_spread(100 * US, 100 * MS));
    if ((code = fs_fsync(file)))
        return code;
    REQUIRE(g_hash_table_add(counter->stored, GSIZE_TO_POINTER(count)), "lock",
            "two holders have stored %" PRIu64 " in %s", count, counter->path);
    counter->promised = MAX(counter->promised, count);
    return fs_lock(file, counter->flock, LOCK_TYPE_NONE);
}

static int read_twice(struct counter_file *counter, struct file *file)
{
    uint64_t first, second;
    int code = fs_lock(file, counter->flock, LOCK_TYPE_SHARED);
    if (code || (code = read_count(counter, file, &first)))
        return code;
    fiber_sleep(dice_spread(100 * US, longest_hold));
    if ((code = read_count(counter, file, &second)))
        return code;
    REQUIRE(first == second, "lock", "%s changes under a shared lock of %s", counter->path,
            node_current()->name);
    return fs_lock(file, counter->flock, LOCK_TYPE_NONE);
}

static void step(struct worker *worker)
{
    if (!worker->file &&
        fs_open(worker->mount, counters[dice_below(2)].path, O_RDWR, &worker->file))
        return;
    bool flock = g_str_equal(worker->file->path, counters[0].path);
    int code = 0;
    for (uint64_t left = longest_rest ? 1 + dice_below(8) : 1; code == 0 && left > 0; left--)
        code = (worker->only_reads ? read_twice : raise_count)(&counters[!flock], worker->file);
    if (code == 0 && longest_rest)
        fiber_sleep(dice_below(longest_rest));
    if (code < 0 || dice_chance(0.2))
        worker_close(worker);
}

static void verify(struct mount *mount)
{
    for (size_t i = 0; i < G_N_ELEMENTS(counters); i++) {
        struct file *file;
        MUST(fs_open(mount, counters[i].path, O_RDWR, &file));
        MUST(raise_count(&counters[i], file));
        MUST(fs_close(file));
    }
}

const struct workload workload_locks = {prepare, step, .workers = 2, .verify = verify};
