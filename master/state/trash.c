/* The operations that take items out of the trash, one way or the other. */
#include <string.h>
#include <sys/stat.h>

#include "master/state/access.h"
#include "master/state/names.h"
#include "master/state/path_parts.h"
#include "master/state/reach.h"
#include "master/state/trash.h"
#include "master/store/ancestors.h"
#include "master/store/anchors.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

enum {
    BRIEF_SECONDS = 10
};

static bool has_trash_time(struct txn *txn, const struct warrant *warrant,
                           const struct inode_row *directory)
{
    (void)txn;
    (void)warrant;
    return directory->trash_own;
}

struct trash_time trash_time_of(struct txn *txn, const struct inode_row *inode, uint64_t parent)
{
    SCOPED_ARENA(arena);
    struct inode_row at = *inode;
    if (at.trash_own ||
        (store_header(txn)->trash_times && at.attr.ino != ROOT_INO &&
         ancestors_find(txn, parent, &(struct ancestor_query){.test = has_trash_time}, &arena,
                        &at)))
        return (struct trash_time){at.trash_ms, at.attr.ino};
    return (struct trash_time){.ms = store_header(txn)->trash_ms};
}

int trash_set_time(struct apply *apply, struct inode_row *directory,
                   const struct trash_setting *setting)
{
    if (!S_ISDIR(directory->attr.mode))
        return error_set(apply->error, -ENOTDIR, "only a directory can have a trash time");
    store_header(apply->txn)->trash_times |= setting->own;
    directory->trash_own = setting->own;
    directory->trash_ms = setting->own ? setting->ms : 0;
    inodes_put(apply->txn, directory, INODE_CHANGED);
    return 0;
}

static bool was_brief(const struct apply *apply, const struct inode_row *inode)
{
    uint64_t now = (uint64_t)apply->cluster_time.tv_sec;
    return inode->born != 0 && inode->born <= now && now - inode->born < BRIEF_SECONDS;
}

void trash_add(struct apply *apply, uint64_t parent, const char *name, struct inode_row *inode)
{
    struct store_header *header = store_header(apply->txn);
    const struct trash_time time = trash_time_of(apply->txn, inode, parent);
    if (time.ms == 0)
        return;
    SCOPED_ARENA(arena);
    const struct whence where = anchors_locate(apply->txn, parent, name, &arena);
    const struct trash_row row = {inode->attr.ino,
                                  apply->master_time,
                                  where.path,
                                  where.lineage,
                                  where.lineage_count,
                                  .keep_ms = time.set_on != 0 ? time.ms : 0,
                                  .brief = was_brief(apply, inode),
                                  .deleted_ms = apply->logged->cluster_ms};
    anchors_hold(apply->txn, row.lineage, row.lineage_count);
    header->last_trash++;
    store_put(apply->txn, TABLE_TRASH, KEY(header->last_trash), &row);
    if (inode->attr.nlink == 0)
        inode->trash = header->last_trash;
    else
        store_put(apply->txn, TABLE_TRASH_LINKS, KEY(row.ino, header->last_trash), NULL);
}

bool trash_get_inode(struct txn *txn, const struct trash_row *item, struct arena *arena,
                     struct inode_row *inode)
{
    return inodes_peek(txn, item->ino, arena, inode) &&
           (inode->attr.nlink != 0 || inode->trash != 0);
}

static bool is_within(struct txn *txn, const struct warrant *warrant, const struct trash_row *item,
                      const struct attr *inode)
{
    SCOPED_ARENA(arena);
    struct trash_row whole = *item;
    if (warrant_confines(warrant))
        anchors_complete_item(txn, &whole, &arena);
    return permissions_own(warrant, inode) &&
           reach_lineage(txn, warrant, whole.lineage, whole.lineage_count, inode->uid) &&
           reach_inode(txn, warrant, inode->ino);
}

bool trash_is_visible(struct txn *txn, const struct warrant *warrant, const struct actor *actor,
                      const struct trash_row *item, const struct attr *inode)
{
    return (actor->uid == inode->uid || access_is_admin(txn, actor)) &&
           is_within(txn, warrant, item, inode);
}

int apply_set_trash_time(struct apply *apply, const struct op_set_trash_time *op)
{
    store_header(apply->txn)->trash_ms = op->ms;
    return 0;
}

/* Has the latest item of another of its names keep the inode, if there is one. That brings it into
 * no subtree that it was outside of. */
static bool hand_over(struct txn *txn, const struct trash_row *item, struct inode_row *inode)
{
    SCOPED_ARENA(arena);
    struct scan scan;
    struct trash_row heir;
    scan_start_before(&scan, txn, TABLE_TRASH_LINKS, KEY(item->ino, UINT64_MAX), 1);
    if (!scan_next(&scan))
        return false;
    inode->trash = key_number(&scan.key, 1);
    store_delete(txn, TABLE_TRASH_LINKS, &scan.key);
    store_get(txn, TABLE_TRASH, KEY(inode->trash), &arena, &heir);
    const struct trash_row stored = heir;
    struct trash_row whole = *item;
    anchors_complete_item(txn, &heir, &arena);
    anchors_complete_item(txn, &whole, &arena);
    anchors_release(txn, stored.lineage, stored.lineage_count);
    size_t shared = 0;
    while (shared < MIN(heir.lineage_count, whole.lineage_count) &&
           heir.lineage[shared] == whole.lineage[shared])
        shared++;
    heir.lineage_count = shared;
    store_put(txn, TABLE_TRASH, KEY(inode->trash), &heir);
    inodes_poke(txn, inode);
    return true;
}

static void discard(struct apply *apply, uint64_t id)
{
    SCOPED_ARENA(arena);
    struct trash_row item;
    struct inode_row inode;
    if (!store_get(apply->txn, TABLE_TRASH, KEY(id), &arena, &item))
        return;
    store_delete(apply->txn, TABLE_TRASH, KEY(id));
    if (!store_delete(apply->txn, TABLE_TRASH_LINKS, KEY(item.ino, id)) &&
        inodes_peek(apply->txn, item.ino, &arena, &inode) && inode.trash == id &&
        !hand_over(apply->txn, &item, &inode))
        names_abandon(
            apply, &inode,
            &(struct orphan_row){strrchr(item.path, '/') + 1, item.lineage, item.lineage_count});
    anchors_release(apply->txn, item.lineage, item.lineage_count);
}

static bool may_discard(struct apply *apply, uint64_t id)
{
    SCOPED_ARENA(arena);
    struct trash_row item;
    struct inode_row inode;
    return !warrant_confines(apply->warrant) ||
           (store_get(apply->txn, TABLE_TRASH, KEY(id), &arena, &item) &&
            trash_get_inode(apply->txn, &item, &arena, &inode) &&
            is_within(apply->txn, apply->warrant, &item, &inode.attr));
}

int apply_discard(struct apply *apply, const struct op_discard *op)
{
    for (size_t i = 0; i < op->items_count; i++)
        if (may_discard(apply, op->items[i]))
            discard(apply, op->items[i]);
    return 0;
}

static int check_enterable(struct apply *apply, const struct op_recover *op,
                           const struct attr *directory, uint32_t access)
{
    if (!S_ISDIR(directory->mode))
        return error_set(apply->error, -ENOTDIR, "a part of the path is not a directory");
    return access_check(apply->txn, &op->actor, directory, access, apply->error);
}

/* Goes down to the directory that the item is to be in. One that is missing is made for the item's
 * owner alone, since nothing says who could once enter it. */
static int make_way(struct apply *apply, const struct op_recover *op, const struct path_parts *path,
                    const struct attr *owner, struct inode_row *at)
{
    int code = inodes_get(apply->txn, op->base, apply->arena, at, apply->error);
    for (size_t i = 0; code == 0 && i + 1 < path->names_count; i++) {
        uint64_t next = entries_find(apply->txn, at->attr.ino, path->names[i]);
        code = check_enterable(apply, op, &at->attr, next != 0 ? X_OK : W_OK | X_OK);
        if (code == 0 && next == 0) {
            code = owner ? apply_create(apply,
                                        &(struct op_create){at->attr.ino, path->names[i],
                                                            .mode = S_IFDIR | S_IRWXU,
                                                            .uid = owner->uid, .gid = owner->gid})
                         : -ENOENT;
            next = apply->result->number;
        }
        if (code == 0)
            code = inodes_get(apply->txn, next, apply->arena, at, apply->error);
    }
    return code < 0 ? code : check_enterable(apply, op, &at->attr, X_OK);
}

/* For an item that has gone: an earlier try of this operation may have taken it. */
static int check_recovered(struct apply *apply, const struct op_recover *op,
                           const struct path_parts *path)
{
    struct inode_row at;
    struct entry entry;
    if (make_way(apply, op, path, NULL, &at) == 0 &&
        entries_get(apply->txn, at.attr.ino, path->names[path->names_count - 1], &entry) &&
        (entry.ino == op->ino || (op->directory && S_ISDIR(entry.type))))
        return 0;
    return error_set(apply->error, -ENOENT, "it is no longer in the trash");
}

int apply_recover(struct apply *apply, const struct op_recover *op)
{
    struct txn *txn = apply->txn;
    struct path_parts path;
    int code = path_parts_split(op->path, apply->arena, &path, apply->error);
    if (code < 0 || path.names_count == 0)
        return code < 0 ? code : error_set(apply->error, -EINVAL, "the new name is empty");
    struct trash_row item;
    struct inode_row inode;
    if (!store_get(txn, TABLE_TRASH, KEY(op->item), apply->arena, &item) ||
        !trash_get_inode(txn, &item, apply->arena, &inode) ||
        !trash_is_visible(txn, apply->warrant, &op->actor, &item, &inode.attr))
        return check_recovered(apply, op, &path);

    const char *name = path.names[path.names_count - 1];
    struct inode_row parent;
    struct entry occupant;
    code = make_way(apply, op, &path, &inode.attr, &parent);
    if (code < 0)
        return code;
    if (entries_get(txn, parent.attr.ino, name, &occupant) &&
        (occupant.ino == item.ino || (S_ISDIR(occupant.type) && S_ISDIR(inode.attr.mode))))
        return 0;
    code = check_enterable(apply, op, &parent.attr, W_OK | X_OK);
    /* A kernel that still knows a removed directory would take it for dead, so a new one comes. */
    struct inode_row back = inode;
    if (code == 0 && S_ISDIR(inode.attr.mode))
        code = names_imitate(apply, &inode, &back);
    if (code == 0)
        code = names_adopt(apply, parent.attr.ino, name, &back);
    if (code < 0)
        return code;
    if (inode.trash != 0 && inode.trash != op->item)
        store_put(txn, TABLE_TRASH_LINKS, KEY(item.ino, inode.trash), NULL);
    discard(apply, op->item);
    return 0;
}
