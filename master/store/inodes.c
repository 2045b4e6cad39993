#include "master/store/inodes.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "master/store/ancestors.h"
#include "master/store/entries.h"
#include "master/store/history_private.h"

/* `base` - `time`, wrapping round, so that doing it twice gives `time` back. An inode's times are
 * mostly close, and small numbers pack short. */
static struct timespec before(struct timespec base, struct timespec time)
{
    enum {
        SECOND = 1000000000
    };
    return (struct timespec){(time_t)((uint64_t)base.tv_sec - (uint64_t)time.tv_sec),
                             (base.tv_nsec - time.tv_nsec + SECOND) % SECOND};
}

/* Turns a row into its stored form, and back. */
static void convert(struct inode_row *row, uint64_t ino)
{
    row->attr.ino = ino;
    row->attr.atime = before(row->attr.ctime, row->attr.atime);
    row->attr.mtime = before(row->attr.ctime, row->attr.mtime);
}

uint64_t inodes_preallocated(const struct inode_row *row)
{
    return row->attr.nlink > 0 ? row->attr.preallocated : 0;
}

/* Before the inode's row is replaced by one for which inodes_preallocated gives `bytes`. */
static void count_preallocated(struct txn *txn, uint64_t ino, uint64_t bytes)
{
    SCOPED_ARENA(arena);
    struct inode_row old;
    if (store_header(txn)->preallocated > 0 && inodes_peek(txn, ino, &arena, &old))
        bytes -= inodes_preallocated(&old);
    store_header(txn)->preallocated += bytes;
}

void inodes_poke(struct txn *txn, const struct inode_row *row)
{
    struct inode_row stored = *row;
    count_preallocated(txn, row->attr.ino, inodes_preallocated(row));
    convert(&stored, 0);
    ancestors_note_inode(txn, row);
    history_prepare(txn, row->attr.ino);
    history_stamp(txn, &stored);
    store_put(txn, TABLE_INODES, KEY(row->attr.ino), &stored);
}

bool inodes_next(struct scan *scan, struct arena *arena, struct inode_row *row)
{
    if (!scan_next_intact(scan))
        return false;
    scan_row(scan, arena, row);
    convert(row, key_number(&scan->key, 0));
    return true;
}

static bool peek_in_snapshot(struct txn *txn, uint64_t ino, struct arena *arena,
                             struct inode_row *row)
{
    struct snapshot_row snapshot;
    if (!history_snapshot(txn, ino, arena, &snapshot) || !history_inode(txn, ino, arena, row))
        return false;
    convert(row, ino);
    row->attr.reserved_by = row->attr.preallocated = 0;
    row->attr.has_snapshots = false;
    row->attr.generation = (uint32_t)(snapshot.epoch / INO_SLOTS);
    row->link_parent = ino_in_snapshot(row->link_parent, snapshot.epoch);
    if (ino_origin(ino) == snapshot.directory) {
        row->link_parent = ino_of_shelf(snapshot.directory);
        row->link_hint = entries_hint(txn, snapshot.name);
    }
    if (row->attr.parent != 0)
        row->attr.parent = row->link_parent;
    return true;
}

bool inodes_peek(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row)
{
    if (ino / INO_INTERNAL == 1) /* a layer, as the chunk index names it */
        ino = ino_in_snapshot(ino_origin(ino), ino_slot(ino));
    if (ino_is_in_snapshot(ino))
        return peek_in_snapshot(txn, ino, arena, row);
    bool found = store_get(txn, TABLE_INODES, KEY(ino), arena, row);
    if (found)
        convert(row, ino);
    return found;
}

bool inodes_find(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row)
{
    return !(ino & INO_INTERNAL) && (!ino_is_in_snapshot(ino) || history_holds(txn, ino)) &&
           inodes_peek(txn, ino, arena, row);
}

int inodes_get(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row,
               struct error *error)
{
    if (store_effects(txn) && (ino_is_in_snapshot(ino) || ino_is_shelf(ino)))
        return error_set(error, -EROFS, "a snapshot cannot be changed");
    if (store_effects(txn))
        store_touch(txn, ino);
    if ((ino & INO_INTERNAL) || !inodes_peek(txn, ino, arena, row))
        return error_set(error, -ESTALE, "inode %" PRIu64 " does not exist", ino);
    return 0;
}

static void note_revision(struct txn *txn, const struct inode_row *row)
{
    SCOPED_ARENA(arena);
    struct inode_row old;
    if (inodes_peek(txn, row->attr.ino, &arena, &old) && old.link_hint != 0 &&
        (attr_used_bytes(&old.attr) != attr_used_bytes(&row->attr) ||
         old.attr.uid != row->attr.uid || old.attr.gid != row->attr.gid))
        g_array_append_vals(store_effects(txn)->revisions, (&(struct revision){old.attr, *row}), 1);
}

void inodes_put(struct txn *txn, struct inode_row *row, enum inode_change change)
{
    struct touch *touch = store_touch(txn, row->attr.ino);
    if (touch->breaks == 0)
        row->attr.version++;
    touch->breaks |= LEASE_READ | LEASE_EXCLUSIVE;
    touch->directory_version = S_ISDIR(row->attr.mode) ? row->attr.version : 0;
    if (change == INODE_LOST_NAME)
        touch->breaks |= LEASE_NAME;
    if (change == INODE_NEW_DATA && !touch->data) {
        row->attr.data_version++;
        touch->data = true;
    }
    touch->orphaned = row->attr.nlink == 0 && row->trash == 0 && change == INODE_LOST_NAME;
    if (change == INODE_NEW_DATA)
        row->sha256 = (struct bytes){0};
    bool may_grow = change == INODE_NEW_DATA || row->attr.preallocated > 0 ||
                    store_header(txn)->preallocated > 0;
    if (row->link_hint != 0 &&
        (may_grow || store_count(txn, TABLE_QUOTAS) > 0 || store_count(txn, TABLE_REALMS) > 0))
        note_revision(txn, row);
    inodes_poke(txn, row);
}

void inodes_add(struct txn *txn, struct inode_row *row)
{
    store_header(txn)->inodes++;
    store_touch(txn, row->attr.ino)->created = true;
    inodes_put(txn, row, INODE_CHANGED);
}

void inodes_delete(struct txn *txn, uint64_t ino)
{
    store_header(txn)->inodes--;
    store_touch(txn, ino)->destroyed = true;
    count_preallocated(txn, ino, 0);
    history_prepare(txn, ino);
    store_delete(txn, TABLE_INODES, KEY(ino));
}
