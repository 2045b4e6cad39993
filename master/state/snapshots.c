/* The operations that take, protect and delete snapshots.
 *
 * A directory's .snapshots, its shelf, is a stored directory that no entry leads to. It exists
 * while the directory has snapshots, and leases cover it as they cover any other. */
#include <inttypes.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/attr_rules.h"
#include "common/wire/names.h"
#include "master/state/schedules.h"
#include "master/state/snapshots.h"
#include "master/state/tails.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

enum {
    SLOTS_FOR_PROTECTED = 16384,
    SHELF_MODE = S_IFDIR | 0555,
};

int snapshots_find(struct txn *txn, uint64_t directory, const char *name, struct arena *arena,
                   struct snapshot_row *row, struct error *error)
{
    int code = name_check(name, error);
    if (code < 0)
        return code;
    uint64_t top = entries_find(txn, ino_of_shelf(directory), name);
    if (top == 0 || !history_snapshot(txn, top, arena, row))
        return error_set(error, -ENOENT, "there is no snapshot %s", name);
    return 0;
}

static bool is_protected(struct txn *txn, const struct snapshot_row *row)
{
    return row->protect || schedules_protect(txn, row);
}

struct snapshot_info snapshots_describe(struct txn *txn, const struct snapshot_row *row)
{
    return (struct snapshot_info){
        .name = row->name,
        .created = row->created,
        .ino = ino_in_snapshot(row->directory, row->epoch),
        .scheduled = row->scheduled && !row->protect,
        .schedule = row->scheduled ? schedules_shown_name(row->schedule) : "",
        .protect = is_protected(txn, row),
    };
}

void snapshots_list(struct txn *txn, uint64_t directory, struct arena *arena,
                    struct snapshot_list *list)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_DIRECTORY_SNAPSHOTS, KEY(directory), 1); scan_next(&scan);) {
        uint64_t top = ino_in_snapshot(directory, key_number(&scan.key, 1));
        struct snapshot_row row;
        if (history_snapshot(txn, top, arena, &row))
            *ARENA_PUSH(arena, list->snapshots) = snapshots_describe(txn, &row);
    }
}

int snapshots_get_directory(struct apply *apply, uint64_t ino, struct inode_row *directory)
{
    int code = inodes_get(apply->txn, ino, apply->arena, directory, apply->error);
    if (code == 0 && !S_ISDIR(directory->attr.mode))
        return error_set(apply->error, -ENOTDIR, "only a directory can have snapshots");
    if (code == 0 && directory->attr.nlink == 0)
        return error_set(apply->error, -ENOENT, "the directory has been removed");
    return code;
}

static struct inode_row get_shelf(struct apply *apply, const struct attr *directory)
{
    struct inode_row shelf;
    if (inodes_peek(apply->txn, ino_of_shelf(directory->ino), apply->arena, &shelf))
        return shelf;
    /* A mount may remember an earlier shelf of the directory, so no version may come twice. */
    return (struct inode_row){.attr = {.ino = ino_of_shelf(directory->ino),
                                       .version = store_header(apply->txn)->position,
                                       .mode = SHELF_MODE,
                                       .uid = directory->uid,
                                       .gid = directory->gid,
                                       .nlink = 2,
                                       .atime = apply->master_time,
                                       .parent = directory->ino},
                              .link_parent = directory->ino};
}

static void set_has_snapshots(struct apply *apply, struct inode_row *directory, bool has)
{
    if (directory->attr.has_snapshots == has)
        return;
    directory->attr.has_snapshots = has;
    inodes_put(apply->txn, directory, INODE_CHANGED);
}

static void note_in_schedule(struct apply *apply, struct schedule_row *schedule,
                             struct snapshot_row *row)
{
    schedule->last = apply->master_time;
    schedules_put(apply->txn, row->directory, row->schedule, schedule);
    uint64_t now_ms = apply->logged->cluster_ms;
    if (now_ms == 0 || schedule->every_ms == 0)
        return;
    row->from_ms = now_ms - MIN(clock_to_ms(apply->master_time) % schedule->every_ms, now_ms);
    row->every_ms = schedule->every_ms;
}

int apply_take_snapshot(struct apply *apply, const struct op_take_snapshot *op)
{
    struct txn *txn = apply->txn;
    struct inode_row directory = {0};
    struct snapshot_row row = {0};
    int code = name_check(op->name, apply->error);
    if (code == 0)
        code = snapshots_get_directory(apply, op->ino, &directory);
    if (code < 0)
        return code;
    if (snapshots_find(txn, op->ino, op->name, apply->arena, &row, NULL) == 0) {
        apply->result->number = ino_in_snapshot(op->ino, row.epoch);
        return op->id != 0 && row.id == op->id
                   ? 0
                   : error_set(apply->error, -EEXIST, "the snapshot %s exists", op->name);
    }

    tails_touch_below(txn, op->ino);
    set_has_snapshots(apply, &directory, true);
    row = (struct snapshot_row){.directory = op->ino,
                                .name = op->name,
                                .created = apply->master_time,
                                .id = op->id,
                                .scheduled = op->scheduled,
                                .schedule = op->schedule,
                                .protect = op->protect};
    struct schedule_row schedule;
    if (op->scheduled && schedules_get(txn, op->ino, op->schedule, &schedule))
        note_in_schedule(apply, &schedule, &row);
    if (store_count(txn, TABLE_SNAPSHOTS) >= INO_SLOTS - 1 - SLOTS_FOR_PROTECTED &&
        !is_protected(txn, &row) && !store_follows_format1(txn))
        return error_set(apply->error, -ENOSPC,
                         "the cluster has room only for protected snapshots");
    if (!history_begin(txn, &row))
        return error_set(apply->error, -ENOSPC, "a cluster has at most %" PRIu64 " snapshots",
                         INO_SLOTS - 1);
    struct inode_row top = {.attr = {.ino = ino_in_snapshot(op->ino, row.epoch), .mode = S_IFDIR}};
    struct inode_row shelf = get_shelf(apply, &directory.attr);
    entries_add(txn, shelf.attr.ino, op->name, &top);
    attr_change_entries(&shelf.attr, 1, 1, apply->master_time);
    inodes_put(txn, &shelf, INODE_CHANGED);
    apply->result->number = top.attr.ino;
    return 0;
}

static int check_deletable(struct apply *apply, const struct op_delete_snapshot *op,
                           const struct snapshot_row *row)
{
    struct schedule_row schedule;
    if (op->beyond != 0)
        return row->scheduled && !row->protect &&
                       schedules_get(apply->txn, op->ino, row->schedule, &schedule) &&
                       schedule.keep == op->beyond
                   ? 0
                   : error_set(apply->error, -EAGAIN, "the schedule has changed meanwhile");
    if (!op->privileged && is_protected(apply->txn, row))
        return error_set(apply->error, -EPERM,
                         "the snapshot %s is protected: only an administrator may delete it, with "
                         "--force",
                         op->name);
    return 0;
}

int apply_delete_snapshot(struct apply *apply, const struct op_delete_snapshot *op)
{
    struct txn *txn = apply->txn;
    struct inode_row directory = {0};
    struct snapshot_row row = {0};
    int code = snapshots_get_directory(apply, op->ino, &directory);
    if (code == 0)
        code = snapshots_find(txn, op->ino, op->name, apply->arena, &row, apply->error);
    if (code == 0)
        code = check_deletable(apply, op, &row);
    if (code != 0)
        return code;
    struct inode_row top = {.attr = {.ino = ino_in_snapshot(op->ino, row.epoch), .mode = S_IFDIR}};
    struct inode_row shelf = get_shelf(apply, &directory.attr);
    struct restore_row restore;
    if (store_get(txn, TABLE_RESTORES, KEY(op->ino), apply->arena, &restore) &&
        !restore.progress.done && restore.top == top.attr.ino)
        return error_set(apply->error, -EBUSY, "the snapshot %s is being restored", op->name);

    history_end(txn, &row);
    store_touch(txn, top.attr.ino)->breaks = LEASE_ALL;
    entries_remove(txn, shelf.attr.ino, op->name, &top);
    attr_change_entries(&shelf.attr, -1, -1, apply->master_time);
    inodes_put(txn, &shelf, shelf.attr.size > 0 ? INODE_CHANGED : INODE_LOST_NAME);
    if (shelf.attr.size > 0)
        return 0;
    store_delete(txn, TABLE_INODES, KEY(shelf.attr.ino));
    store_delete(txn, TABLE_RESTORES, KEY(op->ino));
    set_has_snapshots(apply, &directory, false);
    return 0;
}

int snapshots_protect(struct apply *apply, uint64_t ino, const char *name, bool protect)
{
    struct inode_row directory = {0};
    struct snapshot_row row = {0};
    int code = snapshots_get_directory(apply, ino, &directory);
    if (code == 0)
        code = snapshots_find(apply->txn, ino, name, apply->arena, &row, apply->error);
    if (code != 0)
        return code;
    row.protect = protect;
    store_put(apply->txn, TABLE_SNAPSHOTS, KEY(row.epoch % INO_SLOTS), &row);
    /* By its version the scheduler knows that it must count again. */
    struct inode_row shelf = get_shelf(apply, &directory.attr);
    inodes_put(apply->txn, &shelf, INODE_CHANGED);
    return 0;
}

int apply_purge_snapshots(struct apply *apply, const struct op_purge_snapshots *op)
{
    history_purge(apply->txn, op->rows);
    return 0;
}
