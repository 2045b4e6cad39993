#include "tests/simulator/workloads/blocks.h"

enum {
    RUN_MAX = 8,        /* blocks in one call, as a rule */
    LONG_READ = 200000, /* bytes */
};

void blocks_create(struct blocks *blocks, struct mount *mount, const char *path, size_t size,
                   size_t count)
{
    *blocks = (struct blocks){path, size, count, g_new0(struct history, count)};
    struct file *file;
    MUST(fs_open(mount, path, O_RDWR | O_CREAT, &file));
    MUST(fs_truncate(file, size * count));
    MUST(fs_close(file));
}

void blocks_fragment(struct blocks *blocks, struct mount *mount)
{
    struct file *file;
    g_autofree char *zeros = g_malloc0(blocks->size);
    blocks->fragmented = true;
    MUST(fs_open(mount, blocks->path, O_RDWR, &file));
    for (size_t first = 0; first < 2; first++) {
        for (size_t block = first; block < blocks->count; block += 2)
            MUST(fs_write(file, block * blocks->size, zeros, blocks->size));
        MUST(fs_fsync(file));
    }
    MUST(fs_close(file));
}

static size_t long_run(const struct blocks *blocks)
{
    return MAX(LONG_READ / blocks->size, RUN_MAX);
}

/* One write may become visible in parts, so each byte need only be of some allowed value. */
static void check_mixed(const struct blocks *blocks, size_t block, const char *bytes,
                        const struct sighting *sighting)
{
    g_autoptr(GArray) allowed = history_allowed(&blocks->histories[block], sighting);
    g_autofree char *expected = g_malloc(blocks->size);
    g_autofree bool *explained = g_new0(bool, blocks->size);
    for (guint i = 0; i < allowed->len; i++) {
        pattern_fill(expected, blocks->size, g_array_index(allowed, uint64_t, i), block);
        for (size_t at = 0; at < blocks->size; at++)
            explained[at] |= bytes[at] == expected[at];
    }
    for (size_t at = 0; at < blocks->size; at++)
        REQUIRE(explained[at], "wrong-bytes", "byte %zu of %s is of no write that may be there", at,
                sighting->what);
}

void blocks_check(const struct blocks *blocks, size_t first, size_t count, const GString *bytes,
                  struct sighting sighting)
{
    REQUIRE(bytes->len == count * blocks->size, "wrong-bytes",
            "a read of %zu bytes of %s gives %zu", count * blocks->size, blocks->path, bytes->len);
    for (size_t block = first; block < first + count; block++) {
        const char *own = bytes->str + (block - first) * blocks->size;
        g_autofree char *what = g_strdup_printf("block %zu of %s", block, blocks->path);
        sighting.what = what;
        sighting.value = pattern_value(own);
        if (pattern_matches(own, blocks->size, sighting.value, block))
            history_check(&blocks->histories[block], &sighting);
        else
            check_mixed(blocks, block, own, &sighting);
    }
}

static int read_run(const struct blocks *blocks, struct file *file, size_t first, size_t count)
{
    g_autoptr(GString) bytes = g_string_new(NULL);
    uint64_t began = now();
    int code = fs_read(file, first * blocks->size, count * blocks->size, bytes);
    if (code == 0)
        blocks_check(blocks, first, count, bytes,
                     (struct sighting){file->mount->witness, began, now()});
    return code;
}

static void change_run(struct blocks *blocks, struct worker *worker, size_t first, size_t count)
{
    bool punch = dice_chance(0.05) && !(worker->file->flags & O_SYNC);
    struct change *change = change_begin(worker->mount->witness, punch ? 0 : pattern_new_value());
    size_t offset = first * blocks->size, length = count * blocks->size;
    g_autofree char *bytes = g_malloc(length);
    for (size_t i = 0; i < count; i++) {
        history_add(&blocks->histories[first + i], change);
        pattern_fill(bytes + i * blocks->size, blocks->size, change->value, first + i);
    }
    worker_wrote(worker, change,
                 punch ? fs_punch(worker->file, offset, length)
                       : fs_write(worker->file, offset, bytes, length));
}

void blocks_step(struct blocks *blocks, struct worker *worker)
{
    int flags = O_RDWR | (dice_chance(0.15) ? O_SYNC : 0);
    if (!worker->file) {
        int code = fs_open(worker->mount, blocks->path, flags, &worker->file);
        REQUIRE(code != -ENOENT, "lost", "%s has gone", blocks->path);
        if (code)
            return;
    }
    /* A reader keeps to one block, and never syncs, so that it seldom needs more than its cache. */
    if (worker->only_reads) {
        if (read_run(blocks, worker->file, 0, 1) < 0)
            worker_close(worker);
        return;
    }
    size_t first = dice_chance(0.2) ? 0 : dice_below(blocks->count);
    size_t count = dice_spread(1, RUN_MAX);
    bool writes = dice_chance(0.5);
    if (!writes && blocks->fragmented && dice_chance(0.1))
        count = long_run(blocks);
    count = MIN(count, blocks->count - first);
    if (writes)
        change_run(blocks, worker, first, count);
    else if (read_run(blocks, worker->file, first, count) < 0)
        worker_close(worker);
    worker_maybe_sync(worker);
}

void blocks_change(struct blocks *blocks, struct worker *worker)
{
    size_t first = dice_below(blocks->count), count = dice_spread(1, RUN_MAX / 2);
    change_run(blocks, worker, first, MIN(count, blocks->count - first));
}

int blocks_read(const struct blocks *blocks, struct file *file)
{
    return read_run(blocks, file, 0, blocks->count);
}

void blocks_verify(const struct blocks *blocks, struct mount *mount)
{
    struct file *file;
    MUST(fs_open(mount, blocks->path, O_RDONLY, &file));
    size_t run = blocks->fragmented ? long_run(blocks) : RUN_MAX;
    for (size_t first = 0; first < blocks->count; first += run)
        MUST(read_run(blocks, file, first, MIN(run, blocks->count - first)));
    fs_close(file);
}
