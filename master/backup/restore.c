/* The cluster has lived on since the backup, and chunkservers and mounts remember that. So every
 * counter that they have seen leaps past what it can have reached, by a measure of the time that
 * has gone by: a second restore then gets past the first one, too. */
#include "master/backup/restore.h"

#include <fcntl.h>
#include <unistd.h>

#include "common/disk/image.h"
#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/backup/import.h"
#include "master/state/apply.h"
#include "master/store/bulk.h"
#include "master/store/chunks.h"
#include "master/store/cluster_time.h"
#include "master/store/holds.h"

#define LEAP_LEAST (UINT64_C(1) << 26)

enum {
    READ_SIZE = 1 << 20,
    LEAP_A_SECOND = 1 << 13,
    CHUNK_LEAP = 1 << 24,
    EPOCH_LEAP = 1 << 12, /* a snapshot's inode numbers have its epoch, modulo INO_SLOTS */
};

typedef int (*feeder)(void *context, const uint8_t *data, size_t length, struct error *error);

static int feed_file(int fd, feeder feed, void *context, struct error *error)
{
    g_autofree uint8_t *buffer = g_malloc(READ_SIZE);
    for (off_t offset = 0;;) {
        ssize_t length = pread(fd, buffer, READ_SIZE, offset);
        if (length < 0 && errno == ESPIPE)
            return error_set(error, -ESPIPE,
                             "it is read twice, so it cannot be a pipe; save it to a file first");
        if (length <= 0)
            return length < 0 ? error_from_errno(error, "cannot read it") : 0;
        int code = feed(context, buffer, (size_t)length, error);
        if (code < 0)
            return code;
        offset += length;
    }
}

static int feed_reader(void *reader, const uint8_t *data, size_t length, struct error *error)
{
    return image_read(reader, data, length, error);
}

static int feed_import(void *import, const uint8_t *data, size_t length, struct error *error)
{
    return import_feed(import, data, length, error);
}

static int verify(int fd, struct image_head *head, struct error *error)
{
    struct image_reader *reader = image_reader_new(NULL, NULL);
    int code = feed_file(fd, feed_reader, reader, error);
    if (code == 0)
        code = image_read_end(reader, head, error);
    image_reader_free(reader);
    return code < 0 ? code : import_check_format(head, error);
}

/* A mount keeps what it has cached of an inode unless it sees a higher version. */
static void raise_versions(struct txn *txn, uint64_t leap)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_INODES, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct inode_row row;
        /* One that was damaged in the store must not cost all the others. fsck will name it. */
        if (schema_unpack(inode_row_schema(), scan.packed, &arena, &row) < 0)
            continue;
        row.attr.version += leap;
        row.attr.data_version += leap;
        bulk_rewrite(txn, TABLE_INODES, &scan.key, inode_row_schema(), &row);
    }
}

static void leap_ahead(struct txn *txn, const struct restore_gap *gap, struct timespec now)
{
    uint64_t leap = LEAP_LEAST + (uint64_t)MAX(now.tv_sec - gap->since.tv_sec, 0) * LEAP_A_SECOND;
    raise_versions(txn, leap);
    struct store_header *header = store_header(txn);
    if (!gap->brief)
        header->restored = clock_from_ms(cluster_time_now(txn)); /* while the log is there */
    header->next_ino += MIN(leap, (INO_LIVE_END - header->next_ino) / 4);
    header->next_chunk += CHUNK_LEAP; /* the salt keeps the ids apart beyond that */
    header->epoch += EPOCH_LEAP;
    header->last_trash += leap;
    uint64_t microseconds = (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
    header->position = MAX(MAX(header->position, gap->position) + POSITION_LEAP, microseconds);
    bulk_clear_log(txn);
}

static int apply_own(struct txn *txn, struct op op, struct timespec now, struct error *error)
{
    SCOPED_ARENA(arena);
    struct result result;
    const struct log_record record = {
        .time = now, .op = op, .quiet = true, .cluster_ms = cluster_time_now(txn)};
    apply_record(txn, &record, &arena, &result);
    return result.error < 0 ? error_set(error, result.error, "%s", result.message) : 0;
}

/* The image has its own hold as that was begun, which would keep every later chunk too. */
static int narrow_holds(struct txn *txn, struct op_narrow_hold image, struct timespec now,
                        struct error *error)
{
    SCOPED_ARENA(arena);
    struct hold_list list;
    int code = 0;
    holds_list(txn, &arena, &list);
    for (size_t i = 0; code == 0 && i < list.holds_count; i++) {
        image.id = list.holds[i].id;
        if (list.holds[i].row.position == 0)
            code = apply_own(txn, (struct op){.narrow_hold = &image}, now, error);
    }
    return code;
}

/* After a brief gap they are evicted, since their mounts may still trust their caches. After any
 * other they are forgotten. */
static int end_sessions(struct txn *txn, bool brief, struct timespec now, struct error *error)
{
    struct scan scan;
    int code = apply_own(txn, (struct op){.noop = &(struct nothing){0}}, now, error);
    for (scan_start(&scan, txn, TABLE_SESSIONS, NULL, 0); code == 0 && scan_next(&scan);) {
        struct op_end_session end = {.session = key_number(&scan.key, 0), .evicted = brief};
        struct op_forget_session forget = {end.session};
        code = apply_own(txn, (struct op){.end_session = &end}, now, error);
        if (code == 0 && !brief)
            code = apply_own(txn, (struct op){.forget_session = &forget}, now, error);
    }
    return code;
}

int restore_cross(struct txn *txn, const struct restore_gap *gap, struct error *error)
{
    struct timespec now = clock_wall();
    const struct op_narrow_hold image = {0, store_header(txn)->position, chunks_next_id(txn)};
    leap_ahead(txn, gap, now);
    int code = end_sessions(txn, gap->brief, now, error);
    return code < 0 ? code : narrow_holds(txn, image, now, error);
}

static int load(struct store *store, int fd, const struct image_head *head, struct error *error)
{
    struct import *import = import_begin(store);
    struct txn *txn = NULL;
    int code = feed_file(fd, feed_import, import, error);
    if (code == 0)
        code = import_check(import, &txn, error);
    if (code == 0)
        code = restore_cross(txn, &(struct restore_gap){.since = head->taken}, error);
    if (code == 0)
        return import_commit(import, error);
    import_abandon(import);
    return code;
}

int restore_open_folder(const char *path, struct master_folder *folder, struct error *error)
{
    int code = master_folder_open(path, NULL, folder, error);
    if (code == 0 && folder->store)
        return error_set(error, -ENOTEMPTY,
                         "%s holds a store already; move it away, or name an empty folder", path);
    return code == -EINPROGRESS ? 0 : code;
}

static int fill_folder(const char *path, int fd, const struct image_head *head, struct error *error)
{
    struct master_folder folder;
    int code = restore_open_folder(path, &folder, error);
    if (code == 0)
        code = master_folder_begin_restore(&folder, head->cluster, error);
    if (code == 0)
        code = load(folder.store, fd, head, error);
    if (code == 0)
        code = master_folder_adopt(&folder, head->cluster, 0, error);
    master_folder_close(&folder);
    return code;
}

int restore_run(const char *path, const char *backup, struct image_head *head, struct error *error)
{
    int fd = open(backup, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return error_from_errno(error, "cannot open %s", backup);
    int code = verify(fd, head, error);
    if (code == 0)
        code = fill_folder(path, fd, head, error);
    close(fd);
    return code < 0 ? error_wrap(error, code, "cannot restore %s", backup) : 0;
}
