/* Finding the chunks of a disk, and clearing away what a crash left. */
#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "chunkd/store/chunk_check.h"
#include "chunkd/store/disk_start.h"

static void set_aside(struct chunk_store *store, GQueue *queue, const struct stored_chunk *file)
{
    pthread_mutex_lock(&store->leftovers_lock);
    g_queue_push_tail(queue, g_memdup2(file, sizeof *file));
    pthread_mutex_unlock(&store->leftovers_lock);
}

/* For g_free; NULL if there is none. */
static struct stored_chunk *take_next(struct chunk_store *store, GQueue *queue)
{
    pthread_mutex_lock(&store->leftovers_lock);
    struct stored_chunk *file = g_queue_pop_head(queue);
    pthread_mutex_unlock(&store->leftovers_lock);
    return file;
}

static int measure_open_chunk(struct stored_chunk *chunk, const char *name)
{
    int fd = openat(chunk->disk->chunks_fd, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return -errno;
    struct stat status;
    int code = fstat(fd, &status) < 0 ? -errno : 0;
    if (code == 0) {
        chunk->slices = chunk_file_find_end(fd, chunk->label.id, (uint64_t)status.st_size);
        chunk->torn = (uint64_t)status.st_size > chunk_file_size(chunk->label.id, chunk->slices);
    }
    close(fd);
    return code;
}

static bool is_better(const struct stored_chunk *a, const struct stored_chunk *b)
{
    if (a->label.different != b->label.different)
        return b->label.different;
    if (a->label.kind != b->label.kind)
        return a->label.kind == CHUNK_FILE_SEALED;
    return a->slices != b->slices ? a->slices > b->slices
                                  : disk_is_leaving(b->disk) && !disk_is_leaving(a->disk);
}

static bool is_same_file(const struct stored_chunk *a, const struct stored_chunk *b)
{
    return a->disk == b->disk && a->label.kind == b->label.kind &&
           a->label.number == b->label.number && a->label.different == b->label.different;
}

static bool is_growing(struct chunk_store *store, uint64_t id)
{
    struct chunk_handle *handle = handle_cache_find(store->handles, id);
    bool growing = handle && handle->growing;
    chunk_handle_release(handle);
    return growing;
}

/* With the chunk's lock. In a running server, the file may have gone since it was listed. */
static void take_file(struct chunk_store *store, struct stored_chunk chunk, const char *name)
{
    struct disk *disk = chunk.disk;
    bool running = store->joined.stopped;
    int code = running && faccessat(disk->chunks_fd, name, F_OK, 0) < 0 ? -errno : 0;
    if (code == 0 && chunk.label.kind == CHUNK_FILE_OPEN)
        code = measure_open_chunk(&chunk, name);
    if (code && code != -ENOENT)
        log_error("cannot read %s/chunks/%s: %s", disk->path, name, g_strerror(-code));
    if (code)
        return;
    /* A chunk has two files if it was copied anew while the disk with the first was out. */
    struct stored_chunk rival;
    bool twice = chunk_index_get(store->index, chunk.label.id, &rival);
    if (twice && is_same_file(&chunk, &rival))
        return;
    if (twice && (!is_better(&chunk, &rival) || is_growing(store, chunk.label.id))) {
        set_aside(store, &store->seconds, &chunk);
        return;
    }
    if (twice) {
        handle_cache_drop(store->handles, chunk.label.id);
        set_aside(store, &store->seconds, &rival);
    }
    if (chunk.torn)
        set_aside(store, &store->leftovers, &chunk);
    chunk.generation = ++store->serial;
    chunk_index_put(store->index, &chunk, running ? NEWS_ROUTINE : NEWS_NONE, NULL);
}

static void load_file(struct chunk_store *store, struct disk *disk, const char *name)
{
    struct stored_chunk chunk = {.disk = disk, .inherited = true};
    if (!chunk_file_parse_name(name, &chunk.label)) {
        if (name[0] != '.')
            log_warning("%s/chunks/%s is not a chunk, and is left alone", disk->path, name);
        return;
    }
    chunk.slices = chunk.label.number;
    if (chunk.label.kind == CHUNK_FILE_DRAFT) {
        set_aside(store, &store->leftovers, &chunk);
        return;
    }
    chunk_locks_take(store->locks, chunk.label.id, true);
    chunk_locks_turn_to(store->locks, chunk.label.id, disk);
    take_file(store, chunk, name);
    chunk_store_unlock(store, chunk.label.id);
}

static int load_disk(struct chunk_store *store, struct disk *disk, struct error *error)
{
    g_autofree char *path = g_build_filename(disk->path, "chunks", NULL);
    DIR *listing = opendir(path);
    if (!listing)
        return error_from_errno(error, "cannot list %s", path);
    const struct dirent *entry;
    while (errno = 0, disk->state == DISK_SERVING && (entry = readdir(listing)))
        load_file(store, disk, entry->d_name);
    int code = errno ? error_from_errno(error, "cannot list %s", path) : 0;
    closedir(listing);
    return code;
}

static void load_at_start(void *store, struct disk *disk)
{
    struct error cause;
    if (disk->state == DISK_SERVING && load_disk(store, disk, &cause))
        disk_take_out(disk, DISK_FAILED, cause.message);
    chunk_store_probe(store, disk);
}

static void forget_hung_disks(struct chunk_store *store)
{
    for (size_t i = 0; i < store->disks.count; i++)
        if (store->disks.disks[i].state == DISK_HUNG)
            chunk_store_take_out(store, &store->disks.disks[i], DISK_HUNG, DISK_HUNG_REASON);
}

int chunk_store_open(const struct chunkd_settings *settings, struct chunk_store **opened,
                     struct error *error)
{
    struct chunk_store *store = g_new0(struct chunk_store, 1);
    int code;
    do
        code = disk_set_open(&store->disks, settings, error);
    while (code == -EAGAIN);
    if (code) {
        g_free(store);
        return code;
    }
    wakeup_init(&store->news);
    wakeup_init(&store->joined);
    store->index = chunk_index_new(&store->news);
    store->handles = handle_cache_new();
    store->tombstones = tombstones_new();
    store->created = tombstones_new();
    store->locks = chunk_locks_new();
    pthread_mutex_init(&store->leftovers_lock, NULL);
    *opened = store;
    for (size_t i = 0; i < store->disks.count; i++) {
        if (!disk_is_out(&store->disks.disks[i]))
            disk_start_attempt(&store->disks, &store->disks.disks[i], load_at_start, store);
        forget_hung_disks(store);
    }
    return 0;
}

void chunk_store_settle(struct chunk_store *store)
{
    struct disk_set *set = &store->disks;
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        for (struct backoff backoff = {0}; !disk_timing_is_idle(&disk->timing);)
            backoff_wait(&backoff, 0, NULL);
        if (store->joined.stopped)
            disk_set_remember_on(set, disk, REMEMBER_CHANGES);
    }
    /* Closing a file may wait for its disk too. */
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++)
        if (disk->folder.path)
            flock(disk->folder.fd, LOCK_UN);
}

void chunk_store_close(struct chunk_store *store)
{
    if (!store)
        return;
    chunk_locks_free(store->locks);
    g_queue_clear_full(&store->leftovers, g_free);
    g_queue_clear_full(&store->seconds, g_free);
    pthread_mutex_destroy(&store->leftovers_lock);
    tombstones_free(store->created);
    tombstones_free(store->tombstones);
    handle_cache_free(store->handles);
    chunk_index_free(store->index);
    wakeup_destroy(&store->joined);
    wakeup_destroy(&store->news);
    disk_set_close(&store->disks);
    g_free(store);
}

static void cut_torn_tail(struct chunk_store *store, uint64_t id)
{
    struct stored_chunk chunk;
    chunk_store_lock(store, id);
    if (chunk_index_get(store->index, id, &chunk) && chunk.torn && !chunk.disk->read_only &&
        chunk_store_refuse_newer(store, &chunk, NULL) == 0 &&
        chunk_store_cut(store, id, chunk.slices, NULL) == 0) {
        log_info("cut the torn tail off " CHUNK_FORMAT ", after %u slices", id, chunk.slices);
        chunk.torn = false;
        chunk_store_record(store, &chunk, NEWS_NONE, NULL, NULL);
    }
    chunk_store_unlock(store, id);
}

static void remove_file(struct chunk_store *store, const struct stored_chunk *file)
{
    struct chunk_name name = chunk_file_name(file->label);
    disk_hold(file->disk);
    if (disk_is_writable(file->disk) && chunk_store_refuse_newer(store, file, NULL) == 0 &&
        unlinkat(file->disk->chunks_fd, name.text, 0) == 0)
        log_info("removed the leftover %s/chunks/%s", file->disk->path, name.text);
    disk_let_go(file->disk);
}

static void clear_leftovers(struct chunk_store *store)
{
    for (struct stored_chunk *file; (file = take_next(store, &store->leftovers)); g_free(file)) {
        if (file->label.kind == CHUNK_FILE_DRAFT)
            remove_file(store, file);
        else
            cut_torn_tail(store, file->label.id);
    }
}

void chunk_store_join(struct chunk_store *store, uint64_t cluster)
{
    disk_set_join(&store->disks, cluster);
    forget_hung_disks(store);
    clear_leftovers(store);
    wakeup_stop(&store->joined);
}

void chunk_store_load(struct chunk_store *store, struct disk *disk)
{
    struct error error;
    chunk_store_probe(store, disk);
    if (disk->state == DISK_SERVING && load_disk(store, disk, &error))
        chunk_store_take_out(store, disk, DISK_FAILED, error.message);
    clear_leftovers(store);
    wakeup_signal(&store->news);
}

static void remove_second(struct chunk_store *store, const struct stored_chunk *file,
                          const struct caller *caller)
{
    uint64_t id = file->label.id;
    struct stored_chunk kept;
    struct chunk_check check = {.id = id, .from_disk = true};
    if (file->disk->read_only || !chunk_index_get(store->index, id, &kept) ||
        kept.label.kind != CHUNK_FILE_SEALED || chunk_check_run(store, &check, caller, NULL))
        return;
    /* The copy that is in use could be removed:
     *   1. This thread checks the kept copy, without the lock.
     *   2. A job replaces that copy with one that has the very name of the leftover.
     *   3. This thread removes the file of that name.
     * So the index is read again under the lock. */
    chunk_store_lock(store, id);
    chunk_locks_turn_to(store->locks, id, file->disk);
    if (chunk_index_get(store->index, id, &kept) && !is_same_file(&kept, file))
        remove_file(store, file);
    chunk_store_unlock(store, id);
}

void chunk_store_tidy(struct chunk_store *store, const struct caller *caller)
{
    struct stored_chunk *file;
    for (; !caller_check(caller) && (file = take_next(store, &store->seconds)); g_free(file))
        remove_second(store, file, caller);
}
