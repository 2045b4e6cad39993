#include "master/state/mirrors.h"

#include <string.h>
#include <sys/stat.h>

#include "common/wire/names.h"
#include "master/state/snapshots.h"
#include "master/store/ancestors.h"
#include "master/store/entries.h"
#include "master/store/history.h"
#include "master/store/inodes.h"

#define TWIN_SUFFIX ".restored"

static bool is_destination(struct txn *txn, const struct warrant *warrant,
                           const struct inode_row *directory)
{
    (void)warrant;
    return store_get(txn, TABLE_MIRRORS, KEY(directory->attr.ino), NULL, NULL);
}

uint64_t mirrors_around(struct txn *txn, uint64_t ino)
{
    SCOPED_ARENA(arena);
    const struct ancestor_query query = {.test = is_destination};
    struct inode_row inode, top;
    if (store_count(txn, TABLE_MIRRORS) == 0 || !ino_is_live(ino) ||
        !inodes_peek(txn, ino, &arena, &inode) || inode.attr.nlink == 0)
        return 0;
    if (S_ISDIR(inode.attr.mode))
        return ancestors_find(txn, ino, &query, &arena, &top) ? top.attr.ino : 0;
    struct parent_walk walk;
    for (entries_start_parents(&walk, txn, &inode, 0); entries_next_parent(&walk);)
        if (ancestors_find(txn, walk.directory, &query, &arena, &top))
            return top.attr.ino;
    return 0;
}

const char *mirrors_twin_name(const char *round, struct arena *arena)
{
    return arena_printf(arena, "%s" TWIN_SUFFIX, round);
}

uint64_t mirrors_snapshot_id(const char *name)
{
    return name_cookie(0, name);
}

bool mirrors_find_own(struct txn *txn, uint64_t directory, const char *name, struct arena *arena,
                      struct snapshot_row *row)
{
    return snapshots_find(txn, directory, name, arena, row, NULL) == 0 &&
           row->id == mirrors_snapshot_id(name);
}

int mirrors_find_base(struct txn *txn, uint64_t directory, const char *round, struct arena *arena,
                      struct snapshot_row *row, struct error *error)
{
    if (mirrors_find_own(txn, directory, mirrors_twin_name(round, arena), arena, row) ||
        mirrors_find_own(txn, directory, round, arena, row))
        return 0;
    return error_set(error, -ENOENT, "there is no snapshot of the round %.100s", round);
}

size_t mirrors_list_snapshots(struct txn *txn, uint64_t directory, bool twins, struct arena *arena,
                              const char ***names)
{
    struct snapshot_list all = {0};
    size_t count = 0;
    snapshots_list(txn, directory, arena, &all);
    *names = ARENA_NEW(arena, const char *, all.snapshots_count + 1);
    for (size_t i = 0; i < all.snapshots_count; i++) {
        struct snapshot_row row;
        if (history_snapshot(txn, all.snapshots[i].ino, arena, &row) &&
            row.id == mirrors_snapshot_id(row.name) &&
            g_str_has_suffix(row.name, TWIN_SUFFIX) == twins)
            (*names)[count++] = row.name;
    }
    return count;
}

static bool is_needed_in(struct txn *txn, enum table table, uint64_t directory, const char *name)
{
    struct scan scan;
    for (scan_start(&scan, txn, table, KEY(directory), 1); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct mirror_row row;
        scan_row(&scan, &arena, &row);
        if (strcmp(name, row.round) == 0 || strcmp(name, row.pending) == 0 ||
            (row.round[0] != '\0' && strcmp(name, mirrors_twin_name(row.round, &arena)) == 0))
            return true;
    }
    return false;
}

bool mirrors_need_snapshot(struct txn *txn, uint64_t directory, const char *name)
{
    return is_needed_in(txn, TABLE_MIRRORS, directory, name) ||
           is_needed_in(txn, TABLE_MIRROR_SOURCES, directory, name);
}

static int refuse(struct apply *apply)
{
    return error_set(apply->error, -EROFS,
                     "the destination of a mirror cannot be changed before `gfsfs mirror promote`");
}

/* The destination that the operation may change all the same, or 0. Nobody but its mirror can have
 * started a restore of one. */
static uint64_t find_exempt(const struct op *op)
{
    if (op->mirror)
        return op->mirror->make ? 0 : op->mirror->ino;
    if (op->continue_restore)
        return op->continue_restore->ino;
    return op->take_snapshot ? op->take_snapshot->ino : 0;
}

int mirrors_check_effects(struct apply *apply, const struct op *op)
{
    struct txn *txn = apply->txn;
    if (op->delete_snapshot &&
        mirrors_need_snapshot(txn, op->delete_snapshot->ino, op->delete_snapshot->name))
        return error_set(apply->error, -EBUSY,
                         "a mirror goes on from the snapshot %s; `gfsfs mirror forget` ends it",
                         op->delete_snapshot->name);
    if (store_count(txn, TABLE_MIRRORS) == 0)
        return 0;
    if (op->start_restore && mirrors_around(txn, op->start_restore->ino) != 0)
        return refuse(apply);
    uint64_t exempt = find_exempt(op);
    /* A page checks each inode itself, and a reservation changes nothing that is mirrored. */
    bool checked = op->mirror ? !op->mirror->page
                              : exempt != 0 || op->recover || (apply->session && !op->reserve_file);
    const GArray *touches = store_effects(txn)->touches;
    for (guint i = 0; checked && i < touches->len; i++) {
        const struct touch touch = g_array_index(touches, struct touch, i);
        uint64_t top = touch.breaks != 0 ? mirrors_around(txn, touch.ino) : 0;
        if (top != 0 && top != exempt)
            return refuse(apply);
    }
    return 0;
}
