/* A data folder holds:
 *
 *   identity    see common/disk/data_folder.c
 *   chunks/     see chunk_file.c
 *   memory      two slices, salted only with their place. The payload of each is the format, the
 *               cluster's id, a serial number and a struct disk_memory, as little-endian 64-bit
 *               words.
 *   disks       see disk_roster.c
 *
 * 1. The identity is written first, and whatever else is missing is made at the next start.
 * 2. The slices of `memory` are overwritten in turn, and the intact one with the higher serial
 *    number counts. So a crash leaves the old record or the new one.
 * 3. That takes no new block, so a disk with no room at all can still store the position that has
 *    to precede a delete.
 * 4. `chunks` is made only once `memory` has a record. So beside `chunks`, a `memory` without one
 *    is damaged, and the disk is not used: it could not tell an old master from the right one. */
#include "chunkd/store/disk.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/base/log.h"

#define WAY_OUT "If the master runs on the cluster's newest store, remove that file and restart"

enum {
    MEMORY_FORMAT = 1, /* the last format of folders that changed it */
    FULL_BELOW = 1 << 20,
    AUTOMATIC_RESERVE_MAX = 1 << 30,
    /* Of the disk. Chunks are smaller than this part, so that cleaning can always go on. */
    CLEANING_SHARE = 32,
    LEAST_RESERVE_MAX = 128 << 20,
};

union record {
    struct {
        uint64_t format;
        uint64_t cluster;
        uint64_t serial;
        struct disk_memory memory;
    };
    uint64_t words[SLICE_SIZE / sizeof(uint64_t)];
};

/* To or from the stored byte order. */
static void record_swap(union record *record)
{
    for (size_t i = 0; i < G_N_ELEMENTS(record->words); i++)
        record->words[i] = GUINT64_TO_LE(record->words[i]);
}

void disk_init(struct disk *disk, const char *path, uint64_t capacity, uint64_t reserve)
{
    *disk = (struct disk){.path = g_canonicalize_filename(path, NULL),
                          .chunks_fd = -1,
                          .memory_fd = -1,
                          .capacity = MIN(capacity, FILE_SIZE_MAX / 2),
                          .reserve = MIN(reserve, FILE_SIZE_MAX / 2),
                          .upgrade_lock = PTHREAD_MUTEX_INITIALIZER,
                          .timing = DISK_TIMING_INITIALIZER,
                          .turns = DISK_TURNS_INITIALIZER,
                          .lock = PTHREAD_MUTEX_INITIALIZER};
    wakeup_init(&disk->wanted);
}

static void close_descriptors(struct disk *disk)
{
    if (disk->chunks_fd >= 0)
        close(disk->chunks_fd);
    if (disk->memory_fd >= 0)
        close(disk->memory_fd);
    disk->chunks_fd = disk->memory_fd = -1;
    data_folder_close(&disk->folder);
}

void disk_close(struct disk *disk)
{
    close_descriptors(disk);
    wakeup_destroy(&disk->wanted);
    pthread_mutex_destroy(&disk->timing.lock);
    pthread_mutex_destroy(&disk->upgrade_lock);
    pthread_mutex_destroy(&disk->lock);
    g_free(disk->path);
}

static int open_chunks(const struct disk *disk)
{
    return openat(disk->folder.fd, "chunks", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

/* Takes the record in that slot, if it is intact and the later one. */
static int load_record(struct disk *disk, uint32_t slot, struct disk_memory *memory,
                       struct error *error)
{
    union record record;
    if (chunk_file_read(disk->memory_fd, &record, SLICE_SIZE, slot * SLICE_SIZE) != SLICE_SIZE ||
        !slice_is_intact(&record, 0, slot))
        return 0;
    record_swap(&record);
    if (record.format > STORE_FORMAT)
        return error_set(error, -EPROTONOSUPPORT,
                         "%s/memory was written by a newer gfsfs: it has format %" PRIu64
                         ", and this release knows %d; upgrade gfsfs",
                         disk->path, record.format, STORE_FORMAT);
    if (record.cluster != disk->folder.identity.cluster)
        return error_set(error, -E_WRONG_CLUSTER,
                         "%s/memory belongs to another cluster: %016" PRIx64 ". " WAY_OUT,
                         disk->path, record.cluster);
    if (record.serial > disk->memory_serial && record.memory.path_count <= DISKS_MAX) {
        disk->memory_serial = record.serial;
        *memory = record.memory;
    }
    return 0;
}

int disk_load(struct disk *disk, struct disk_memory *memory, struct error *error)
{
    *memory = (struct disk_memory){0};
    disk->memory_fd = openat(disk->folder.fd, "memory", O_RDWR | O_CLOEXEC);
    if (disk->memory_fd < 0 && errno == EROFS) {
        disk_found_read_only(disk);
        disk->memory_fd = openat(disk->folder.fd, "memory", O_RDONLY | O_CLOEXEC);
    }
    if (disk->memory_fd < 0 && errno != ENOENT)
        return error_from_errno(error, "cannot open %s/memory", disk->path);
    for (uint32_t slot = 0; slot < 2 && disk->memory_fd >= 0; slot++) {
        int code = load_record(disk, slot, memory, error);
        if (code)
            return code;
    }
    disk->chunks_fd = open_chunks(disk);
    if (disk->chunks_fd < 0)
        return errno == ENOENT ? 0 : error_from_errno(error, "cannot open %s/chunks", disk->path);
    if (disk->memory_fd < 0)
        log_warning("%s/memory is missing, so this disk cannot tell an old master", disk->path);
    else if (disk->memory_serial == 0)
        return error_set(error, -E_DAMAGED, "%s/memory is damaged. " WAY_OUT, disk->path);
    disk->state = DISK_SERVING;
    return 0;
}

static int start_memory(struct disk *disk, struct error *error)
{
    if (disk->memory_fd < 0)
        disk->memory_fd = openat(disk->folder.fd, "memory", O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (disk->memory_fd < 0 || (errno = posix_fallocate(disk->memory_fd, 0, 2 * SLICE_SIZE)))
        return error_from_errno(error, "cannot create %s/memory", disk->path);
    return disk_remember(disk, &(struct disk_memory){0}, error);
}

/* From here on, an older release refuses the folder. Nothing else in it has to change. */
static int upgrade(struct disk *disk, uint32_t format)
{
    struct data_folder *folder = &disk->folder;
    struct error error;
    pthread_mutex_lock(&disk->upgrade_lock);
    uint32_t old = folder->format;
    int code = 0;
    if (old < format) {
        struct data_identity identity = folder->identity;
        folder->format = STORE_FORMAT;
        code = data_folder_write_identity(folder, &identity, &error);
    }
    if (code) {
        folder->format = old;
        log_warning("%s keeps format %u for now: %s", disk->path, old, error.message);
    }
    pthread_mutex_unlock(&disk->upgrade_lock);
    return code;
}

/* One that is too full for this serves all the same, and is claimed again at the next start. */
static void claim(struct disk *disk, const struct data_identity *identity)
{
    struct data_folder *folder = &disk->folder;
    struct error error;
    if (folder->identity.server != identity->server)
        log_info("disk %s was of chunkserver %016" PRIx64 ", and now is of this one", disk->path,
                 folder->identity.server);
    pthread_mutex_lock(&disk->upgrade_lock);
    if (folder->format == STORE_FORMAT &&
        memcmp(&folder->identity, identity, sizeof *identity) != 0 &&
        data_folder_write_identity(folder, identity, &error))
        log_warning("%s", error.message);
    pthread_mutex_unlock(&disk->upgrade_lock);
}

int disk_create_file(struct disk *disk, struct chunk_label label)
{
    int code = upgrade(disk, geometry_of(label.id).format);
    return code ? code : chunk_file_create(disk->chunks_fd, label, disk->folder.identity.cluster);
}

int disk_write_out(struct disk *disk, int fd, uint64_t id, uint32_t first, uint32_t end,
                   uint32_t step)
{
    if (step == 0)
        return chunk_file_write_out(fd, id, first, end, false);
    int code = 0;
    for (uint32_t count; first < end && code == 0; first += count) {
        count = end - first < 2 * step ? end - first : step;
        disk_turns_begin_step(&disk->turns);
        code = chunk_file_write_out(fd, id, first, first + count, true);
        disk_turns_end_step(&disk->turns, count);
    }
    return code;
}

int disk_format(struct disk *disk, const struct data_identity *identity, struct error *error)
{
    /* A disk that is too full for this goes on serving, and tries again when it gets a chunk. */
    if (disk->folder.state == DATA_FOLDER_OWNED && !disk->read_only) {
        upgrade(disk, STORE_FORMAT);
        claim(disk, identity);
    }
    if (disk->chunks_fd >= 0 && (disk->memory_fd >= 0 || disk->read_only))
        return 0;
    int folder = disk->folder.fd;
    if (disk->folder.state != DATA_FOLDER_OWNED) {
        int code = data_folder_write_identity(&disk->folder, identity, error);
        if (code)
            return code;
    }
    if (disk->memory_serial == 0) {
        int code = start_memory(disk, error);
        if (code)
            return code;
    }
    if (disk->chunks_fd < 0 &&
        (mkdirat(folder, "chunks", 0700) < 0 || (disk->chunks_fd = open_chunks(disk)) < 0))
        return error_from_errno(error, "cannot create %s/chunks", disk->path);
    if (fsync(folder) < 0)
        return error_from_errno(error, "cannot flush %s", disk->path);
    disk->state = DISK_SERVING;
    return 0;
}

int disk_remember(struct disk *disk, const struct disk_memory *memory, struct error *error)
{
    union record record = {
        .words = {MEMORY_FORMAT, disk->folder.identity.cluster, disk->memory_serial + 1}};
    uint32_t slot = record.serial % 2;
    record.memory = *memory;
    record_swap(&record);
    slice_build(&record, 0, slot, &record, SLICE_PAYLOAD);
    errno = -chunk_file_write(disk->memory_fd, &record, SLICE_SIZE, slot * SLICE_SIZE);
    if (errno || fdatasync(disk->memory_fd) < 0)
        return error_from_errno(error, "cannot write %s/memory", disk->path);
    disk->memory_serial++;
    return 0;
}

void disk_read_memory(const struct disk *disk)
{
    union record record;
    posix_fadvise(disk->memory_fd, 0, 0, POSIX_FADV_DONTNEED);
    chunk_file_read(disk->memory_fd, &record, SLICE_SIZE, 0);
}

void disk_take_out(struct disk *disk, enum disk_state state, const char *reason)
{
    pthread_mutex_lock(&disk->lock);
    if (disk->state != state && disk->state != DISK_REMOVED &&
        (state != DISK_HUNG || !disk_is_out(disk))) {
        error_set(&disk->trouble, -EIO, "%s", reason);
        log_error("disk %s is out of service: %s", disk->path, reason);
        disk->state = state;
    }
    pthread_mutex_unlock(&disk->lock);
}

void disk_found_read_only(struct disk *disk)
{
    if (!atomic_exchange(&disk->read_only, true))
        log_error("disk %s is read-only: it serves its chunks while they are moved off",
                  disk->path);
}

bool disk_is_writable(const struct disk *disk)
{
    return disk->state == DISK_SERVING && !disk->read_only;
}

bool disk_put_back(struct disk *disk)
{
    pthread_mutex_lock(&disk->lock);
    bool hung = disk->state == DISK_HUNG;
    if (hung)
        disk->state = DISK_SERVING;
    pthread_mutex_unlock(&disk->lock);
    return hung;
}

bool disk_is_out(const struct disk *disk)
{
    enum disk_state state = disk->state;
    return state != DISK_SERVING && state != DISK_NEW;
}

bool disk_is_leaving(const struct disk *disk)
{
    return disk->read_only || disk->draining;
}

/* With the lock. A chunk enters the index before its promise is released. */
static bool is_empty_locked(const struct disk *disk)
{
    return disk->promised == 0 && !disk->loading && disk->chunks == 0;
}

bool disk_remove(struct disk *disk)
{
    pthread_mutex_lock(&disk->lock);
    bool removes = disk_is_out(disk) || is_empty_locked(disk);
    if (removes)
        disk->state = DISK_REMOVED;
    pthread_mutex_unlock(&disk->lock);
    return removes;
}

void disk_hold(struct disk *disk)
{
    disk->holds++;
}

void disk_let_go(struct disk *disk)
{
    INVARIANT(disk->holds-- > 0);
}

/* In this order, since a promise may lead to a call, and either to a hold. */
void disk_try_closing(struct disk *disk)
{
    pthread_mutex_lock(&disk->lock);
    bool empty = disk->state == DISK_REMOVED && is_empty_locked(disk);
    pthread_mutex_unlock(&disk->lock);
    if (!empty || !disk_timing_is_idle(&disk->timing) || disk->holds > 0)
        return;
    close_descriptors(disk);
    disk->closed = true;
}

static int check_place(const struct disk *disk, struct error *error)
{
    g_autofree char *path = g_build_filename(disk->path, "chunks", NULL);
    struct stat named, held;
    if (stat(path, &named) < 0 || fstat(disk->chunks_fd, &held) < 0)
        return error_from_errno(error, "%s", path);
    if (named.st_dev != held.st_dev || named.st_ino != held.st_ino)
        return error_set(error, -ESTALE, "%s is no longer the same folder", path);
    return 0;
}

int disk_probe(struct disk *disk, struct error *error)
{
    int code = disk->state == DISK_SERVING ? check_place(disk, error) : 0;
    if (code)
        return code;
    int64_t used = disk->used;
    struct statvfs space;
    if (fstatvfs(disk->folder.fd, &space) < 0)
        return error_from_errno(error, "cannot measure %s", disk->path);
    if (space.f_flag & ST_RDONLY && disk->state == DISK_SERVING)
        disk_found_read_only(disk);
    else if (space.f_flag & ST_RDONLY)
        return error_set(error, -EROFS, "%s is on a read-only filesystem", disk->path);
    uint64_t total = (uint64_t)space.f_blocks * space.f_frsize;
    bool out_of_inodes = space.f_files && !space.f_favail;
    int64_t most = used + (out_of_inodes ? 0 : (int64_t)(space.f_bavail * space.f_frsize));
    int64_t reserve =
        (int64_t)(disk->reserve ? disk->reserve : MIN(total / 16, AUTOMATIC_RESERVE_MAX));
    total = disk->capacity ? MIN(total, disk->capacity) : total;
    reserve = MAX(reserve, (int64_t)MIN(total / CLEANING_SHARE, LEAST_RESERVE_MAX));
    if (disk->capacity)
        most = MIN(most, (int64_t)disk->capacity + reserve);
    pthread_mutex_lock(&disk->lock);
    disk->total = total;
    disk->hard_limit = most;
    disk->limit = most - reserve;
    disk->lendable = MIN(reserve / 2, (int64_t)total / CLEANING_SHARE);
    pthread_mutex_unlock(&disk->lock);
    return 0;
}

static uint64_t space_locked(const struct disk *disk, bool with_reserve)
{
    int64_t limit = with_reserve ? disk->hard_limit : disk->limit + disk->borrowed;
    int64_t room = limit - disk->used - disk->promised;
    return room > 0 && !disk_is_out(disk) && !disk->read_only ? (uint64_t)room : 0;
}

static uint64_t room_locked(const struct disk *disk, bool with_reserve)
{
    return disk->draining ? 0 : space_locked(disk, with_reserve);
}

uint64_t disk_room(struct disk *disk, bool with_reserve)
{
    pthread_mutex_lock(&disk->lock);
    uint64_t room = room_locked(disk, with_reserve);
    pthread_mutex_unlock(&disk->lock);
    return room;
}

static int promise_and_unlock(struct disk *disk, uint64_t bytes, uint64_t room, struct error *error)
{
    bool fits = bytes <= room;
    if (fits)
        disk->promised += (int64_t)bytes;
    pthread_mutex_unlock(&disk->lock);
    return fits ? 0 : error_set(error, -ENOSPC, "disk %s is full", disk->path);
}

int disk_promise(struct disk *disk, uint64_t bytes, bool with_reserve, struct error *error)
{
    pthread_mutex_lock(&disk->lock);
    return promise_and_unlock(disk, bytes, room_locked(disk, with_reserve), error);
}

int disk_promise_append(struct disk *disk, uint64_t bytes, struct error *error)
{
    pthread_mutex_lock(&disk->lock);
    return promise_and_unlock(disk, bytes, space_locked(disk, false), error);
}

void disk_release(struct disk *disk, uint64_t bytes)
{
    pthread_mutex_lock(&disk->lock);
    disk->promised -= (int64_t)bytes;
    pthread_mutex_unlock(&disk->lock);
}

uint64_t disk_borrow(struct disk *disk, uint64_t bytes)
{
    pthread_mutex_lock(&disk->lock);
    int64_t loan = MIN((int64_t)bytes, MAX(disk->lendable - disk->borrowed, 0));
    disk->borrowed += loan;
    pthread_mutex_unlock(&disk->lock);
    return (uint64_t)loan;
}

void disk_repay(struct disk *disk, uint64_t bytes)
{
    pthread_mutex_lock(&disk->lock);
    disk->borrowed -= MIN((int64_t)bytes, disk->borrowed);
    pthread_mutex_unlock(&disk->lock);
}

void disk_found_full(struct disk *disk)
{
    pthread_mutex_lock(&disk->lock);
    disk->limit = MIN(disk->limit, disk->used - disk->borrowed);
    pthread_mutex_unlock(&disk->lock);
}

bool disk_is_full(struct disk *disk)
{
    return disk_room(disk, false) < FULL_BELOW;
}

void disk_describe(struct disk *disk, struct arena *arena, struct disk_report *report)
{
    pthread_mutex_lock(&disk->lock);
    bool empty = is_empty_locked(disk);
    int64_t used = disk->used;
    *report = (struct disk_report){.path = disk->path,
                                   .chunks = disk->chunks,
                                   .used_bytes = (uint64_t)MAX(used, 0),
                                   .label = disk->label,
                                   .tier = disk->tier};
    if (disk->state == DISK_REMOVED) {
        bool closed = disk->closed;
        report->state = closed ? "removed" : "removing";
        report->message = closed ? "the server has no other" : "a call to it is still under way";
    } else if (disk_is_out(disk)) {
        static const char *const names[] = {[DISK_FAILED] = "failed",
                                            [DISK_EMPTY] = "empty",
                                            [DISK_HUNG] = "hung",
                                            [DISK_LATE] = "hung"};
        report->state = names[disk->state];
        report->message = arena_text(arena, disk->trouble.message);
    } else if (disk->read_only) {
        report->state = "read-only";
        report->message = report->chunks ? "its chunks are served, and are being moved off"
                                         : "it is empty, and can be replaced";
    } else if (disk->draining) {
        report->state = empty ? "drained" : "draining";
    } else {
        uint64_t room = room_locked(disk, false);
        report->state = room < FULL_BELOW ? "full" : "ok";
        report->free_bytes = room < FULL_BELOW ? 0 : room;
        report->total_bytes = disk->total;
        report->delay_us = disk->delay_us;
        report->slow = disk->slow;
        if (disk->unfindable)
            report->message = "a restart would not find it: list it in the server's `data`";
    }
    pthread_mutex_unlock(&disk->lock);
}

void disk_add_reserve(struct disk *disk, struct server_load *load)
{
    pthread_mutex_lock(&disk->lock);
    if (disk_is_writable(disk) && !disk->draining) {
        load->room_bytes += room_locked(disk, true);
        load->borrowed_bytes += (uint64_t)disk->borrowed;
        load->lendable_bytes += (uint64_t)MAX(disk->lendable - disk->borrowed, 0);
    }
    pthread_mutex_unlock(&disk->lock);
}
