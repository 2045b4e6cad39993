#include "master/state/reach.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/base/paths.h"
#include "common/wire/acl.h"
#include "master/store/ancestors.h"
#include "master/store/anchors.h"
#include "master/store/chunks.h"
#include "master/store/entries.h"
#include "master/store/history.h"
#include "master/store/inodes.h"

struct guarded reach_guarded(struct txn *txn, const struct warrant *warrant,
                             const struct attr *inode, struct arena *arena)
{
    struct xattr_row acl = {0};
    if (warrant_is_squashed(warrant) && inode->xattr_count > 0)
        store_get(txn, TABLE_XATTRS, key_add_name(KEY(inode->ino), ACL_ACCESS_XATTR), arena, &acl);
    return (struct guarded){*inode, acl.value};
}

/* An owner could let itself in, and may have files open below. */
static bool leads_on(struct txn *txn, const struct warrant *warrant, const struct attr *directory)
{
    if (permissions_own(warrant, directory))
        return true;
    SCOPED_ARENA(arena);
    const struct guarded guarded = reach_guarded(txn, warrant, directory, &arena);
    return permissions_allow(warrant, &guarded, X_OK);
}

bool reach_lineage(struct txn *txn, const struct warrant *warrant, const uint64_t *lineage,
                   size_t count, uint32_t owner)
{
    if (!warrant_confines(warrant))
        return true;
    size_t top = 0;
    while (top < count && lineage[top] != warrant->subtree)
        top++;
    for (size_t i = top; i < count && warrant_is_squashed(warrant); i++) {
        SCOPED_ARENA(arena);
        struct inode_row directory;
        /* Nothing says who could enter a directory that is gone. */
        if (inodes_peek(txn, lineage[i], &arena, &directory)
                ? !leads_on(txn, warrant, &directory.attr)
                : !permissions_own(warrant, &(struct attr){.uid = owner}))
            return false;
    }
    return top < count;
}

static bool was_removed_inside(struct txn *txn, const struct warrant *warrant,
                               const struct inode_row *inode)
{
    SCOPED_ARENA(arena);
    struct trash_row item;
    struct orphan_row orphan;
    if (inode->trash != 0 && store_get(txn, TABLE_TRASH, KEY(inode->trash), &arena, &item)) {
        anchors_complete_item(txn, &item, &arena);
        return reach_lineage(txn, warrant, item.lineage, item.lineage_count, inode->attr.uid);
    }
    store_get(txn, TABLE_ORPHANS, KEY(inode->attr.ino), &arena, &orphan);
    anchors_complete_orphan(txn, &orphan, &arena);
    return reach_lineage(txn, warrant, orphan.lineage, orphan.lineage_count, inode->attr.uid);
}

static bool ends_way_up(struct txn *txn, const struct warrant *warrant,
                        const struct inode_row *directory)
{
    return directory->attr.ino == warrant->subtree || directory->attr.nlink == 0 ||
           !leads_on(txn, warrant, &directory->attr);
}

/* From a snapshot's top, the way up leads through .snapshots to the live directory. */
bool reach_below(struct txn *txn, const struct warrant *warrant, uint64_t directory)
{
    if (!warrant_confines(warrant))
        return true;
    SCOPED_ARENA(arena);
    struct inode_row at;
    if (!ancestors_find(txn, directory, &(struct ancestor_query){ends_way_up, warrant}, &arena,
                        &at) ||
        !leads_on(txn, warrant, &at.attr))
        return false;
    return at.attr.ino == warrant->subtree ||
           (ino_is_live(at.attr.ino) && was_removed_inside(txn, warrant, &at));
}

bool reach_choose_name(struct txn *txn, const struct warrant *warrant, struct inode_row *inode)
{
    uint64_t ino = inode->attr.ino;
    if (inode->attr.nlink == 0)
        return false;
    if (reach_below(txn, warrant, inode->link_parent))
        return true;
    if (S_ISDIR(inode->attr.mode) || inode->attr.nlink == 1)
        return false;
    struct scan links;
    for (scan_start(&links, txn, TABLE_LINKS, KEY(ino), 1); scan_next(&links);) {
        uint64_t live = key_number(&links.key, 1);
        uint64_t directory = ino_is_live(ino) ? live : ino_in_snapshot(live, ino_slot(ino));
        if (reach_below(txn, warrant, directory)) {
            inode->link_parent = directory;
            inode->link_hint = entries_hint(txn, key_name(&links.key, 2));
            return true;
        }
        scan_start(&links, txn, TABLE_LINKS, KEY(ino, live + 1), 1);
    }
    return false;
}

static bool find_inside(struct txn *txn, const struct warrant *warrant, uint64_t ino,
                        struct arena *arena, struct inode_row *inode)
{
    if (!inodes_find(txn, ino, arena, inode))
        return false;
    if (ino == warrant->subtree)
        return true;
    if (inode->attr.nlink != 0)
        return reach_choose_name(txn, warrant, inode);
    return inode->draft ? reach_below(txn, warrant, inode->link_parent)
                        : was_removed_inside(txn, warrant, inode);
}

bool reach_inode(struct txn *txn, const struct warrant *warrant, uint64_t ino)
{
    if (!warrant_confines(warrant))
        return true;
    SCOPED_ARENA(arena);
    struct inode_row inode;
    return find_inside(txn, warrant, ino, &arena, &inode);
}

int reach_check(struct txn *txn, const struct warrant *warrant, uint64_t ino, struct error *error)
{
    return reach_inode(txn, warrant, ino)
               ? 0
               : error_set(error, -ESTALE, "inode %" PRIu64 " does not exist", ino);
}

/* Whether the warrant's holder may read the bytes of this inode, live or in a snapshot. Its
 * extents, and grants for them, go to nobody else. */
static bool reach_bytes(struct txn *txn, const struct warrant *warrant, uint64_t ino)
{
    if (!warrant_confines(warrant))
        return true;
    SCOPED_ARENA(arena);
    struct inode_row inode;
    if (!find_inside(txn, warrant, ino, &arena, &inode))
        return false;
    const struct guarded file = reach_guarded(txn, warrant, &inode.attr, &arena);
    return permissions_allow_bytes(warrant, &file, R_OK);
}

static bool reaches_old_bytes(struct txn *txn, const struct warrant *warrant, uint64_t ino)
{
    for (uint64_t epoch = store_header(txn)->epoch + 1;
         (epoch = history_newest_reaching(txn, ino, 0, epoch - 1)) != 0;)
        if (reach_bytes(txn, warrant, ino_in_snapshot(ino, epoch)))
            return true;
    return false;
}

/* The index has live inodes and layers. A snapshot may read from either. */
static bool has_user(struct txn *txn, const struct warrant *warrant, uint64_t chunk,
                     bool (*reaches)(struct txn *, const struct warrant *, uint64_t))
{
    struct scan users;
    for (scan_start(&users, txn, TABLE_CHUNK_EXTENTS, KEY(chunk), 1); scan_next(&users);) {
        uint64_t user = key_number(&users.key, 1);
        if (reaches(txn, warrant, ino_origin(user)))
            return true;
        scan_start(&users, txn, TABLE_CHUNK_EXTENTS, KEY(chunk, user + 1), 1);
    }
    return false;
}

bool reach_chunk(struct txn *txn, const struct warrant *warrant, uint64_t chunk)
{
    if (!warrant_confines(warrant))
        return true;
    SCOPED_ARENA(arena);
    struct chunk_row row;
    struct session_row writer;
    if (!chunks_get(txn, chunk, &arena, &row))
        return false;
    if (store_get(txn, TABLE_SESSIONS, KEY(row.writer), &arena, &writer) && !writer.ended &&
        writer.token == warrant->token)
        return true;
    chunk = row.whole != 0 ? row.whole : chunk;
    return has_user(txn, warrant, chunk, reach_bytes) ||
           (store_header(txn)->snapshots > 0 && has_user(txn, warrant, chunk, reaches_old_bytes));
}

const char *reach_path(struct txn *txn, const struct warrant *warrant, struct inode_row *inode,
                       struct arena *arena)
{
    if (!warrant_confines(warrant) ||
        (inode->attr.ino == warrant->subtree && inode->attr.nlink != 0))
        return entries_path(txn, inode->attr.ino, arena);
    const char *name =
        reach_choose_name(txn, warrant, inode) ? entries_name(txn, inode, arena) : NULL;
    return name ? path_join(arena, entries_path(txn, inode->link_parent, arena), name) : NULL;
}
