/* The operations that make, move and remove names. Errors come in the order that Linux gives. */
#include "master/state/names.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "master/state/drafts.h"
#include "master/state/grant_credit.h"
#include "master/state/notes.h"
#include "master/state/policies.h"
#include "master/state/protection.h"
#include "master/state/quotas.h"
#include "master/state/schedules.h"
#include "master/state/tails.h"
#include "master/state/trash.h"
#include "master/state/xattrs.h"
#include "master/store/anchors.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "master/usage/realms.h"
#include "master/usage/usage.h"

enum {
    RESERVE_MAX = 65536
};

/* A name in a directory, and the inode that has it, if any. */
struct place {
    struct inode_row directory;
    const char *name;
    uint64_t ino;
    struct inode_row inode; /* after load_occupant */
};

static int find_place(struct apply *apply, uint64_t parent, const char *name, struct place *place)
{
    *place = (struct place){.name = name};
    int code = inodes_get(apply->txn, parent, apply->arena, &place->directory, apply->error);
    if (code < 0)
        return code;
    if (!S_ISDIR(place->directory.attr.mode))
        return error_set(apply->error, -ENOTDIR, "inode %" PRIu64 " is not a directory", parent);
    code = name_check(name, apply->error);
    if (code < 0)
        return code;
    if (place->directory.attr.nlink == 0)
        return error_set(apply->error, -ENOENT, "the directory of %s has been removed", name);
    place->ino = entries_find(apply->txn, parent, name);
    return 0;
}

static int refuse_taken(struct apply *apply, const struct place *place)
{
    return place->ino != 0 ? error_set(apply->error, -EEXIST, "%s exists", place->name) : 0;
}

/* For a name that is to be made. */
static int check_free(struct apply *apply, const struct place *place)
{
    int code = refuse_taken(apply, place);
    return code < 0 ? code : protection_check_addition(apply, &place->directory.attr);
}

/* For a name that is to be removed, moved or replaced. */
static int check_unprotected(struct apply *apply, const struct place *place)
{
    int code = protection_check(apply, &place->directory.attr);
    return code < 0 ? code : protection_check(apply, &place->inode.attr);
}

static int load_occupant(struct apply *apply, struct place *place)
{
    if (place->ino == 0 && place->directory.attr.has_snapshots &&
        strcmp(place->name, SNAPSHOTS_NAME) == 0)
        return error_set(apply->error, -EROFS, SNAPSHOTS_NAME " goes with its last snapshot");
    if (place->ino == 0)
        return error_set(apply->error, -ENOENT, "%s does not exist", place->name);
    if (inodes_get(apply->txn, place->ino, apply->arena, &place->inode, apply->error) < 0)
        return store_damaged(apply->txn, "an entry leads to the missing inode", place->ino);
    return 0;
}

static int subdirectories(const struct inode_row *inode)
{
    return S_ISDIR(inode->attr.mode) ? 1 : 0;
}

/* Both leave `directory` and `inode` to be saved. */
static void attach(struct apply *apply, struct inode_row *directory, const char *name,
                   struct inode_row *inode)
{
    usage_charge_name(apply->txn, directory->attr.ino, name, inode, 1);
    entries_add(apply->txn, directory->attr.ino, name, inode);
    attr_change_entries(&directory->attr, 1, subdirectories(inode), apply->now);
    inode->attr.ctime = apply->now;
    if (!S_ISDIR(inode->attr.mode))
        return;
    inode->attr.parent = directory->attr.ino;
    realms_follow(apply->txn, inode);
}

static void detach(struct apply *apply, struct inode_row *directory, const char *name,
                   struct inode_row *inode)
{
    usage_charge_name(apply->txn, directory->attr.ino, name, inode, -1);
    entries_remove(apply->txn, directory->attr.ino, name, inode);
    attr_change_entries(&directory->attr, -1, -subdirectories(inode), apply->now);
    inode->attr.ctime = apply->now;
}

static void add_orphan(struct txn *txn, uint64_t ino, const struct orphan_row *row)
{
    anchors_hold(txn, row->lineage, row->lineage_count);
    store_put(txn, TABLE_ORPHANS, KEY(ino), row);
}

/* Counts a detached name as gone for good. */
static void drop_link(struct apply *apply, struct place *place)
{
    struct attr *attr = &place->inode.attr;
    uint64_t parent = place->directory.attr.ino;
    attr->nlink = S_ISDIR(attr->mode) ? 0 : attr->nlink - 1;
    trash_add(apply, parent, place->name, &place->inode);
    if (attr->nlink == 0 && place->inode.trash == 0) {
        const struct whence where = anchors_locate(apply->txn, parent, place->name, apply->arena);
        add_orphan(apply->txn, attr->ino,
                   &(struct orphan_row){place->name, where.lineage, where.lineage_count});
    }
    if (S_ISDIR(attr->mode)) {
        anchors_note_removal(apply->txn, attr->ino, parent, place->name);
        quotas_forget(apply->txn, attr->ino);
        schedules_drop(apply->txn, attr->ino);
    }
}

void names_abandon(struct apply *apply, struct inode_row *inode, const struct orphan_row *last)
{
    inode->trash = 0;
    inode->draft = false;
    inodes_poke(apply->txn, inode);
    add_orphan(apply->txn, inode->attr.ino, last);
    store_touch(apply->txn, inode->attr.ino)->orphaned = true;
}

static int take_inos(struct apply *apply, uint64_t count, uint64_t *first)
{
    struct store_header *header = store_header(apply->txn);
    *first = header->next_ino;
    header->next_ino += count;
    return header->next_ino <= INO_LIVE_END
               ? 0
               : error_set(apply->error, -ENOSPC, "the cluster has used up its inode numbers");
}

int names_imitate(struct apply *apply, const struct inode_row *model, struct inode_row *inode)
{
    *inode = (struct inode_row){.attr = model->attr,
                                .target = model->target,
                                .sha256 = model->sha256,
                                .trash_own = model->trash_own,
                                .trash_ms = model->trash_ms};
    struct attr *attr = &inode->attr;
    attr->version = attr->data_version = attr->allocated = attr->parent = attr->reserved_by = 0;
    attr->preallocated = 0;
    attr->nlink = attr->xattr_count = 0;
    attr->flags &= ATTR_INHERITED;
    attr->generation = 0;
    attr->size = S_ISDIR(attr->mode) ? 0 : attr->size;
    int code = take_inos(apply, 1, &attr->ino);
    if (code < 0)
        return code;
    xattrs_match(apply, attr, &model->attr);
    policies_copy_rules(apply->txn, &model->attr, attr);
    inodes_add(apply->txn, inode);
    return 0;
}

int names_adopt(struct apply *apply, uint64_t parent, const char *name, struct inode_row *inode)
{
    struct place place;
    int code = find_place(apply, parent, name, &place);
    if (code == 0)
        code = check_free(apply, &place);
    if (code != 0)
        return code;
    if (inode->attr.nlink >= LINKS_MAX)
        return error_set(apply->error, -EMLINK, "an inode has at most %d names", LINKS_MAX);

    credit_note_name(apply->txn, inode, parent);
    if (inode->attr.nlink == 0)
        policies_follow_name(apply->txn, &place.directory.attr, name, &inode->attr);
    inode->attr.nlink += S_ISDIR(inode->attr.mode) ? 2 : 1;
    inode->trash = 0;
    attach(apply, &place.directory, name, inode);
    inodes_put(apply->txn, &place.directory, INODE_CHANGED);
    inodes_put(apply->txn, inode, INODE_CHANGED);
    notes_add(apply, "create", parent, name, &inode->attr);
    return 0;
}

int apply_reserve_inodes(struct apply *apply, const struct op_reserve_inodes *op)
{
    if (op->count == 0 || op->count > RESERVE_MAX)
        return error_set(apply->error, -EINVAL, "count must be from 1 to %d", RESERVE_MAX);
    struct ino_range_row range;
    int code = take_inos(apply, op->count, &range.first);
    store_put(apply->txn, TABLE_INO_RANGES, KEY(apply->session, range.first + op->count - 1),
              &range);
    apply->result->number = range.first;
    return code;
}

static int use_reserved_ino(struct apply *apply, uint64_t ino)
{
    struct scan scan;
    struct ino_range_row range = {UINT64_MAX};
    scan_start(&scan, apply->txn, TABLE_INO_RANGES, KEY(apply->session, ino), 1);
    if (scan_next(&scan))
        scan_row(&scan, NULL, &range);
    if (ino < range.first)
        return error_set(apply->error, -EINVAL,
                         "inode number %" PRIu64 " is used, or not reserved by this session", ino);
    if (range.first < ino)
        store_put(apply->txn, TABLE_INO_RANGES, KEY(apply->session, ino - 1), &range);
    if (ino < key_number(&scan.key, 1))
        store_put(apply->txn, TABLE_INO_RANGES, &scan.key, &(struct ino_range_row){ino + 1});
    else
        store_delete(apply->txn, TABLE_INO_RANGES, &scan.key);
    return 0;
}

static int check_type(const struct op_create *op, struct error *error)
{
    switch (op->mode & S_IFMT) {
    case S_IFLNK:
        if (op->target[0] == '\0')
            return error_set(error, -ENOENT, "a symlink's target cannot be empty");
        if (strlen(op->target) > TARGET_LENGTH_MAX)
            return error_set(error, -ENAMETOOLONG, "a symlink's target has at most %d bytes",
                             TARGET_LENGTH_MAX);
        return 0;
    case S_IFREG:
    case S_IFDIR:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFIFO:
    case S_IFSOCK:
        return 0;
    default:
        return error_set(error, -EINVAL, "mode %#o has no known file type", op->mode);
    }
}

int apply_create(struct apply *apply, const struct op_create *op)
{
    struct place place;
    int code = check_type(op, apply->error);
    if (code == 0)
        code = find_place(apply, op->parent, op->name, &place);
    if (code == 0 && !op->draft)
        code = check_free(apply, &place);
    /* A mirror's bytes arrive in drafts, whatever flags its top directory has been given. */
    else if (code == 0 && !store_get(apply->txn, TABLE_MIRRORS, KEY(op->parent), NULL, NULL))
        code = protection_check_addition(apply, &place.directory.attr);
    uint64_t ino = op->ino;
    if (code == 0)
        code = ino != 0 ? use_reserved_ino(apply, ino) : take_inos(apply, 1, &ino);
    if (code != 0)
        return code;
    if (S_ISDIR(op->mode) && place.directory.attr.nlink >= INT32_MAX)
        return error_set(apply->error, -EMLINK, "the directory has too many subdirectories");

    struct inode_row inode = {
        .attr = xattrs_inherit(xattrs_stored(apply), &place.directory.attr, op, ino, apply->now),
        .target = S_ISLNK(op->mode) ? op->target : NULL,
        .born = S_ISREG(op->mode) ? apply->logged->cluster_ms / 1000 : 0,
    };
    policies_match_rules(apply->txn, &place.directory.attr, op->name, &inode.attr);
    apply->result->number = ino;
    if (op->draft) {
        code = drafts_begin(apply, op, &inode);
        inodes_add(apply->txn, &inode);
        return code;
    }
    attach(apply, &place.directory, op->name, &inode);
    inodes_put(apply->txn, &place.directory, INODE_CHANGED);
    inodes_add(apply->txn, &inode);
    notes_add(apply, "create", op->parent, op->name, &inode.attr);
    if (op->tail)
        tails_pass(apply, ino, op->tail);
    return 0;
}

int apply_link(struct apply *apply, const struct op_link *op)
{
    struct place place;
    struct inode_row inode;
    int code = find_place(apply, op->parent, op->name, &place);
    if (code == 0)
        code = inodes_get(apply->txn, op->ino, apply->arena, &inode, apply->error);
    if (code == 0)
        code = refuse_taken(apply, &place);
    if (code == 0)
        code = protection_check(apply, &inode.attr);
    if (code != 0)
        return code;
    if (S_ISDIR(inode.attr.mode))
        return error_set(apply->error, -EPERM, "a directory cannot have a second name");
    if (inode.attr.nlink == 0 && !drafts_end_unnamed(apply, &inode))
        return error_set(apply->error, -ENOENT, "inode %" PRIu64 " has been removed", op->ino);
    return names_adopt(apply, op->parent, op->name, &inode);
}

static int check_removable(struct apply *apply, const struct place *place, bool as_directory)
{
    bool is_directory = S_ISDIR(place->inode.attr.mode);
    if (as_directory && !is_directory)
        return error_set(apply->error, -ENOTDIR, "%s is not a directory", place->name);
    if (!as_directory && is_directory)
        return error_set(apply->error, -EISDIR, "%s is a directory", place->name);
    if (is_directory && place->inode.attr.size != 0)
        return error_set(apply->error, -ENOTEMPTY, "%s is not empty", place->name);
    if (place->inode.attr.has_snapshots)
        return error_set(apply->error, -ENOTEMPTY, "%s has snapshots", place->name);
    return 0;
}

int apply_unlink(struct apply *apply, const struct op_unlink *op)
{
    struct place place;
    int code = find_place(apply, op->parent, op->name, &place);
    if (code == 0)
        code = load_occupant(apply, &place);
    if (code == 0)
        code = check_unprotected(apply, &place);
    if (code == 0)
        code = check_removable(apply, &place, op->directory);
    if (code < 0)
        return code;

    detach(apply, &place.directory, op->name, &place.inode);
    drop_link(apply, &place);
    inodes_put(apply->txn, &place.directory, INODE_CHANGED);
    inodes_put(apply->txn, &place.inode, INODE_LOST_NAME);
    notes_add(apply, "delete", op->parent, op->name, &place.inode.attr);
    apply->result->number = place.ino;
    return 0;
}

/* With store_touch, a walk up a deep tree would take time by the square of its length. */
static GHashTable *list_touched(struct apply *apply)
{
    GHashTable *touched = g_hash_table_new(g_int64_hash, g_int64_equal);
    const GArray *touches = store_effects(apply->txn)->touches;
    for (guint i = 0; i < touches->len; i++)
        g_hash_table_add(touched,
                         arena_copy(apply->arena, &g_array_index(touches, struct touch, i).ino,
                                    sizeof(uint64_t)));
    return touched;
}

/* Whether the occupant of `outer` is the directory of `inner`, or above it. The directories on the
 * way count as read, since a mount with an exclusive lease may have moved one. */
static bool encloses(struct apply *apply, const struct place *outer, const struct place *inner)
{
    if (!S_ISDIR(outer->inode.attr.mode))
        return false;
    struct inode_row at = inner->directory;
    g_autoptr(GHashTable) touched = list_touched(apply);
    for (uint64_t steps = store_header(apply->txn)->inodes; steps > 0; steps--) {
        if (at.attr.ino == outer->ino)
            return true;
        if (at.attr.ino == ROOT_INO || at.attr.ino == outer->directory.attr.ino)
            return false;
        if (!g_hash_table_contains(touched, &at.attr.parent))
            store_touch_new(apply->txn, at.attr.parent);
        if (!inodes_peek(apply->txn, at.attr.parent, apply->arena, &at))
            break;
    }
    store_damaged(apply->txn, "the root is not above directory", inner->directory.attr.ino);
    return true;
}

static int check_rename(struct apply *apply, const struct op_rename *op, struct place *from,
                        struct place *to)
{
    if (op->exchange && (op->no_replace || op->whiteout))
        return error_set(apply->error, -EINVAL, "exchange excludes no_replace and whiteout");
    int code = find_place(apply, op->parent, op->name, from);
    if (code == 0)
        code = find_place(apply, op->new_parent, op->new_name, to);
    if (code == 0)
        code = load_occupant(apply, from);
    if (code == 0 && op->no_replace)
        code = refuse_taken(apply, to);
    if (code == 0 && (to->ino != 0 || op->exchange))
        code = load_occupant(apply, to);
    if (code < 0)
        return code;
    if (encloses(apply, from, to))
        return error_set(apply->error, -EINVAL, "%s cannot be moved into itself", op->name);
    if (encloses(apply, to, from))
        return error_set(apply->error, op->exchange ? -EINVAL : -ENOTEMPTY, "%s is inside %s",
                         op->name, op->new_name);
    if (to->ino == from->ino)
        return 0;
    code = check_unprotected(apply, from);
    if (code == 0)
        code = to->ino != 0 ? check_unprotected(apply, to) : check_free(apply, to);
    if (code < 0 || to->ino == 0 || op->exchange)
        return code;
    return check_removable(apply, to, S_ISDIR(from->inode.attr.mode));
}

static int leave_whiteout(struct apply *apply, const struct op_rename *op)
{
    uint64_t moved = apply->result->number;
    int code = apply_create(apply, &(struct op_create){op->parent, op->name, .mode = S_IFCHR,
                                                       .uid = op->uid, .gid = op->gid});
    apply->result->number = moved;
    return code;
}

int apply_rename(struct apply *apply, const struct op_rename *op)
{
    struct place from = {0};
    struct place to = {0};
    int code = check_rename(apply, op, &from, &to);
    if (code < 0)
        return code;
    apply->result->number = from.ino;
    apply->result->other = to.ino;
    if (from.ino == to.ino)
        return 0;

    quotas_prepare_move(apply->txn, &from.inode.attr, op->parent, op->new_parent);
    if (op->exchange)
        quotas_prepare_move(apply->txn, &to.inode.attr, op->new_parent, op->parent);
    notes_add_rename(apply, op, &from.inode.attr);
    if (op->exchange)
        notes_add_rename(apply,
                         &(struct op_rename){op->new_parent, op->new_name, op->parent, op->name,
                                             .exchange = true},
                         &to.inode.attr);
    struct inode_row *source = &from.directory;
    struct inode_row *target = op->new_parent == op->parent ? source : &to.directory;
    detach(apply, source, op->name, &from.inode);
    if (to.ino != 0) {
        detach(apply, target, op->new_name, &to.inode);
        if (op->exchange) {
            attach(apply, source, op->name, &to.inode);
            policies_follow_name(apply->txn, &source->attr, op->name, &to.inode.attr);
        } else {
            drop_link(apply, &to);
        }
        inodes_put(apply->txn, &to.inode, INODE_LOST_NAME);
    }
    attach(apply, target, op->new_name, &from.inode);
    policies_follow_name(apply->txn, &target->attr, op->new_name, &from.inode.attr);
    inodes_put(apply->txn, &from.inode, INODE_LOST_NAME);
    inodes_put(apply->txn, source, INODE_CHANGED);
    if (target != source)
        inodes_put(apply->txn, target, INODE_CHANGED);
    code = quotas_finish_move(apply, &from.inode.attr, op->parent, op->new_parent);
    if (code == 0 && op->exchange)
        code = quotas_finish_move(apply, &to.inode.attr, op->new_parent, op->parent);
    return code == 0 && op->whiteout ? leave_whiteout(apply, op) : code;
}
