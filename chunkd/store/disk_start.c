#include "chunkd/store/disk_start.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "chunkd/base/errand.h"
#include "common/env/clock.h"

struct scout {
    struct errand *errand;
    uint64_t until_ms;
};

/* Only such a server has a shared lock: see jobs/stop_guard.c. */
static bool is_held_by_stopped_server(int folder)
{
    bool held = flock(folder, LOCK_EX | LOCK_NB) < 0 && flock(folder, LOCK_SH | LOCK_NB) == 0;
    flock(folder, LOCK_UN);
    return held;
}

/* The cache of a hung disk still answers, so this goes past it. */
static void sound_file(int folder, const char *name)
{
    int fd = openat(folder, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return;
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    if (pread(fd, &(char){0}, 1, 0) > 0)
        fdatasync(fd);
    close(fd);
}

/* A failure is an answer too. The start meets it again, and reports it. */
static void scout_folder(void *context)
{
    g_autofree char *path = context;
    int folder = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return;
    for (struct backoff backoff = {0}; is_held_by_stopped_server(folder);)
        backoff_wait(&backoff, 0, NULL);
    sound_file(folder, "identity");
    sound_file(folder, "memory");
    sound_file(folder, "disks");
    close(folder);
}

static void free_scout(void *scout)
{
    errand_release(((struct scout *)scout)->errand);
    g_free(scout);
}

void disk_start_scout(struct disk_set *set, const char *path)
{
    if (!set->scouts)
        set->scouts = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, free_scout);
    if (!set->timeout_ms || g_hash_table_contains(set->scouts, path))
        return;
    const struct scout scout = {errand_start(scout_folder, g_strdup(path)),
                                clock_ms() + set->timeout_ms};
    g_hash_table_insert(set->scouts, g_strdup(path), g_memdup2(&scout, sizeof scout));
}

bool disk_start_answers(struct disk_set *set, const char *path)
{
    disk_start_scout(set, path);
    const struct scout *scout = g_hash_table_lookup(set->scouts, path);
    return !scout || errand_wait(scout->errand, scout->until_ms);
}

bool disk_start_has_returned(const struct disk_set *set, const struct disk *disk)
{
    const struct scout *scout = g_hash_table_lookup(set->scouts, disk->path);
    return disk->state == DISK_LATE && errand_wait(scout->errand, 0);
}

void disk_start_await_return(const struct disk_set *set)
{
    for (struct backoff backoff = {0};; backoff_wait(&backoff, 0, NULL))
        for (size_t i = 0; i < set->count; i++)
            if (disk_start_has_returned(set, &set->disks[i]))
                return;
}

struct attempt {
    void (*work)(void *context, struct disk *disk);
    void *context;
    struct disk *disk;
    struct disk_call call;
};

static void make_attempt(void *context)
{
    g_autofree struct attempt *attempt = context;
    attempt->work(attempt->context, attempt->disk);
    disk_call_end(&attempt->call, 0);
}

void disk_start_attempt(struct disk_set *set, struct disk *disk,
                        void (*work)(void *context, struct disk *disk), void *context)
{
    struct attempt *attempt = g_new(struct attempt, 1);
    *attempt = (struct attempt){.work = work, .context = context, .disk = disk};
    disk_call_begin(&disk->timing, &attempt->call);
    bool has_fellow = false;
    for (size_t i = 0; i < set->count; i++)
        has_fellow |= &set->disks[i] != disk && !disk_is_out(&set->disks[i]);
    if (!has_fellow || !set->timeout_ms) {
        make_attempt(attempt);
        return;
    }
    struct errand *errand = errand_start(make_attempt, attempt);
    bool ended;
    uint64_t chunks;
    do {
        chunks = disk->chunks;
        ended = errand_wait(errand, clock_ms() + set->timeout_ms);
    } while (!ended && disk->chunks != chunks);
    if (!ended)
        disk_take_out(disk, DISK_HUNG, DISK_HUNG_REASON);
    errand_release(errand);
}
