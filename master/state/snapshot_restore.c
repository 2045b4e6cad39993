/* Rolling a directory back to a snapshot.
 *
 * A restore walks the snapshot and the live tree side by side, in operations of bounded size. Its
 * place is in TABLE_RESTORES, so it goes on after a crash. In each directory it first removes what
 * the snapshot lacks, and then puts back what differs.
 *
 * 1. It only makes, links and removes names, as a mount would, so leases and the trash see nothing
 *    special.
 * 2. It never writes to a file. One that has changed in any way is replaced by a new inode that
 *    shares the snapshot's bytes, so a file that was moved or linked out of the tree is left alone.
 * 3. That inode is a draft, without a name, until it is whole.
 * 4. TABLE_RESTORED_LINKS has the live inode that stands for each file with several names.
 * 5. It rolls back no storage policy: a copy takes over that of the file that it replaces.
 * 6. For a mapped user, or one that a mount asks for, it passes over whatever that user could not
 *    have done by hand.
 * 7. It passes over what the flags i and a protect, and neither sets nor clears those. The
 *    destination of a mirror is the exception: it must become equal to the snapshot.
 * 8. In such a destination it also replaces a file that has a name outside, since rounds write to
 *    files in place. No new link to outside can be made there. */
#include <inttypes.h>
#include <sys/stat.h>

#include "master/state/mirrors.h"
#include "master/state/names.h"
#include "master/state/notes.h"
#include "master/state/policies.h"
#include "master/state/reach.h"
#include "master/state/snapshots.h"
#include "master/state/tails.h"
#include "master/state/xattrs.h"
#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/usage/usage.h"

enum {
    EXTENTS_A_ROW = 8, /* so many cost about as much as one name */
    ASIDE_NAME_MAX = 200,
};

struct restore {
    struct apply *apply;
    struct txn *txn;
    uint64_t directory;
    struct restore_row row;
    size_t budget;
};

static struct restore_frame *top_frame(struct restore *restore)
{
    return &restore->row.frames[restore->row.frames_count - 1];
}

static void push_frame(struct restore *restore, uint64_t source, uint64_t live)
{
    struct restore_row *row = &restore->row;
    *ARENA_PUSH(restore->apply->arena, row->frames) =
        (struct restore_frame){.source = source, .live = live, .name = ""};
}

static int get_live(struct restore *restore, uint64_t ino, struct inode_row *inode)
{
    return inodes_get(restore->txn, ino, restore->apply->arena, inode, restore->apply->error);
}

static int get_source(struct restore *restore, uint64_t ino, struct inode_row *inode)
{
    return inodes_peek(restore->txn, ino, restore->apply->arena, inode)
               ? 0
               : store_damaged(restore->txn, "a snapshot lacks its inode", ino_origin(ino));
}

static bool owns(struct restore *restore, const struct attr *inode)
{
    return permissions_own(restore->row.warrant, inode);
}

/* Returns `allowed`, and counts the name if it is not. */
static bool allow(struct restore *restore, bool allowed)
{
    restore->row.progress.refused += allowed ? 0 : 1;
    return allowed;
}

static bool may_enter(struct restore *restore, uint64_t directory)
{
    return !warrant_is_squashed(restore->row.warrant) ||
           reach_below(restore->txn, restore->row.warrant, directory);
}

static bool protects(struct restore *restore, uint32_t flags)
{
    return (flags & ATTR_PROTECTED) && !restore->apply->mirroring;
}

static uint32_t restored_flags(struct restore *restore, const struct attr *inode)
{
    return inode->flags & (restore->apply->mirroring ? ATTR_SETTABLE : ATTR_INHERITED);
}

static bool is_protected(struct restore *restore, const char *name)
{
    SCOPED_ARENA(arena);
    struct inode_row directory = {0};
    struct inode_row occupant;
    uint64_t parent = top_frame(restore)->live;
    inodes_peek(restore->txn, parent, &arena, &directory);
    if (!inodes_peek(restore->txn, entries_find(restore->txn, parent, name), &arena, &occupant))
        return protects(restore, directory.attr.flags & ATTR_IMMUTABLE);
    return protects(restore, directory.attr.flags | occupant.attr.flags);
}

/* Whether the name may be made, removed or replaced in the top frame's directory. */
static bool may_change(struct restore *restore, const char *name)
{
    const struct warrant *warrant = restore->row.warrant;
    if (is_protected(restore, name))
        return false;
    if (!warrant_is_squashed(warrant))
        return true;
    SCOPED_ARENA(arena);
    struct inode_row directory = {0};
    struct inode_row occupant;
    uint64_t parent = top_frame(restore)->live;
    inodes_peek(restore->txn, parent, &arena, &directory);
    if (owns(restore, &directory.attr))
        return true;
    const struct guarded guarded = reach_guarded(restore->txn, warrant, &directory.attr, &arena);
    return permissions_allow(warrant, &guarded, W_OK | X_OK) &&
           (!(directory.attr.mode & S_ISVTX) ||
            !inodes_peek(restore->txn, entries_find(restore->txn, parent, name), &arena,
                         &occupant) ||
            owns(restore, &occupant.attr));
}

static bool may_put_back(struct restore *restore, const char *name, const struct attr *source)
{
    bool device = S_ISCHR(source->mode) || S_ISBLK(source->mode);
    return owns(restore, source) && !(device && warrant_is_squashed(restore->row.warrant)) &&
           may_change(restore, name);
}

static int remove_name(struct restore *restore, uint64_t parent, const char *name, bool directory)
{
    int code = apply_unlink(restore->apply, &(struct op_unlink){parent, name, directory});
    return code < 0 ? code : usage_settle(restore->txn, false, NULL);
}

static void drop_draft(struct restore *restore)
{
    struct inode_row draft;
    if (restore->row.draft != 0 &&
        inodes_peek(restore->txn, restore->row.draft, restore->apply->arena, &draft))
        names_abandon(restore->apply, &draft, &(struct orphan_row){.name = "(draft)"});
    restore->row.draft = restore->row.draft_source = restore->row.draft_offset = 0;
}

static bool same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

static bool same_attributes(struct restore *restore, const struct attr *a, const struct attr *b)
{
    return a->mode == b->mode && a->uid == b->uid && a->gid == b->gid &&
           same_time(a->mtime, b->mtime) &&
           restored_flags(restore, a) == restored_flags(restore, b);
}

/* Gives a directory the attributes and xattrs of its source. */
static int match_attributes(struct restore *restore, const struct restore_frame *frame)
{
    struct inode_row source;
    struct inode_row live;
    int code = get_source(restore, frame->source, &source);
    if (code == 0)
        code = get_live(restore, frame->live, &live);
    if (code != 0)
        return code;
    struct attr *attr = &live.attr;
    const struct attr *wanted = &source.attr;
    if (!owns(restore, attr) || !owns(restore, wanted) || protects(restore, attr->flags))
        return 0;
    bool changed = xattrs_match(restore->apply, attr, wanted);
    if (!changed && same_attributes(restore, attr, wanted))
        return 0;
    attr->mode = wanted->mode;
    attr->uid = wanted->uid;
    attr->gid = wanted->gid;
    attr->flags = restored_flags(restore, wanted);
    attr->atime = wanted->atime;
    attr->mtime = wanted->mtime;
    attr->ctime = restore->apply->now;
    inodes_put(restore->txn, &live, INODE_CHANGED);
    notes_add_inode(restore->apply, "attrib", &live);
    return 0;
}

/* Deals with one live entry. */
static int prune(struct restore *restore, const struct entry *entry)
{
    const struct restore_frame *frame = top_frame(restore);
    struct entry wanted;
    if (frame->source != 0 && entries_get(restore->txn, frame->source, entry->name, &wanted) &&
        S_ISDIR(wanted.type) == S_ISDIR(entry->type))
        return 0;
    if (!allow(restore, may_change(restore, entry->name) &&
                            (!S_ISDIR(entry->type) || may_enter(restore, entry->ino))))
        return 0;
    if (!S_ISDIR(entry->type)) {
        restore->row.progress.removed++;
        return remove_name(restore, frame->live, entry->name, false);
    }
    struct inode_row directory;
    int code = get_live(restore, entry->ino, &directory);
    if (code == 0 && directory.attr.has_snapshots)
        restore->row.progress.kept++;
    else if (code == 0)
        push_frame(restore, 0, entry->ino);
    return code;
}

/* Frees a name for what the snapshot has there. */
static int clear_name(struct restore *restore, uint64_t parent, const char *name)
{
    struct entry entry;
    if (!entries_get(restore->txn, parent, name, &entry))
        return 0;
    if (!S_ISDIR(entry.type))
        return remove_name(restore, parent, name, false);
    const char *aside =
        arena_printf(restore->apply->arena, "%.*s.kept-%" PRIu64, ASIDE_NAME_MAX, name, entry.ino);
    return apply_rename(restore->apply,
                        &(struct op_rename){parent, name, parent, aside, .no_replace = true});
}

static int put_back(struct restore *restore, const char *name, struct inode_row *inode)
{
    uint64_t parent = top_frame(restore)->live;
    int code = clear_name(restore, parent, name);
    restore->row.progress.restored++;
    return code < 0 ? code : names_adopt(restore->apply, parent, name, inode);
}

static int fill_directory(struct restore *restore, const struct entry *wanted)
{
    struct entry live;
    top_frame(restore)->name = wanted->name;
    if (!entries_get(restore->txn, top_frame(restore)->live, wanted->name, &live) ||
        !S_ISDIR(live.type)) {
        struct inode_row source;
        struct inode_row directory;
        int code = get_source(restore, wanted->ino, &source);
        if (code == 0 && !allow(restore, may_put_back(restore, wanted->name, &source.attr)))
            return 0;
        if (code == 0)
            code = names_imitate(restore->apply, &source, &directory);
        if (code == 0)
            code = put_back(restore, wanted->name, &directory);
        if (code != 0)
            return code;
        live.ino = directory.attr.ino;
    }
    if (!allow(restore, may_enter(restore, wanted->ino) && may_enter(restore, live.ino)))
        return 0;
    push_frame(restore, wanted->ino, live.ino);
    /* What comes back must not lie open to more users than it did, even for a moment. */
    return match_attributes(restore, top_frame(restore));
}

static int begin_draft(struct restore *restore, const struct inode_row *source, uint64_t occupant,
                       struct inode_row *draft)
{
    struct inode_row model = *source;
    struct inode_row replaced;
    if (S_ISREG(model.attr.mode) &&
        inodes_peek(restore->txn, occupant, restore->apply->arena, &replaced) &&
        S_ISREG(replaced.attr.mode)) {
        model.attr.policy = replaced.attr.policy;
        model.attr.policy_own = replaced.attr.policy_own;
    }
    return names_imitate(restore->apply, &model, draft);
}

/* Works on a copy of the file. It is whole once the row has no draft. */
static int build_draft(struct restore *restore, const struct inode_row *source, uint64_t occupant,
                       struct inode_row *draft)
{
    struct restore_row *row = &restore->row;
    if (row->draft_source != source->attr.ino)
        drop_draft(restore);
    int code = row->draft != 0 ? get_live(restore, row->draft, draft)
                               : begin_draft(restore, source, occupant, draft);
    if (code < 0)
        return code;
    draft->draft = false;
    draft->attr.flags = restored_flags(restore, &source->attr);
    struct extent_walk walk;
    extents_of_file(&walk, restore->txn, source->attr.ino, row->draft_offset);
    for (size_t count = 1; !draft->draft && extents_next(&walk); count++) {
        extents_put(restore->txn, &draft->attr, &walk.extent);
        policies_note_chunk(restore->txn, walk.extent.chunk, draft->attr.policy);
        row->draft_offset = walk.extent.offset + walk.extent.length;
        if (count % EXTENTS_A_ROW == 0 && restore->budget > 0)
            restore->budget--;
        draft->draft = count >= EXTENTS_A_ROW && restore->budget == 0;
    }
    inodes_poke(restore->txn, draft);
    row->draft = draft->draft ? draft->attr.ino : 0;
    row->draft_source = draft->draft ? source->attr.ino : 0;
    row->draft_offset = draft->draft ? row->draft_offset : 0;
    return 0;
}

/* Its version also rises with its links, its policy and its reservation, which do not count. */
static bool is_unchanged(struct restore *restore, const struct attr *live,
                         const struct attr *source)
{
    return live->version == source->version ||
           (live->data_version == source->data_version && same_attributes(restore, live, source) &&
            xattrs_are_same(restore->apply, live, source));
}

static bool leads_out_of_mirror(struct restore *restore, const struct inode_row *file)
{
    if (!restore->apply->mirroring || file->attr.nlink < 2)
        return false;
    struct parent_walk walk;
    for (entries_start_parents(&walk, restore->txn, file, 0); entries_next_parent(&walk);)
        if (mirrors_around(restore->txn, walk.directory) != restore->directory)
            return true;
    return false;
}

/* Finds a live inode that can stand for `source`, whose name now leads to `occupant`. */
static bool find_stand_in(struct restore *restore, const struct inode_row *source,
                          uint64_t occupant, struct inode_row *inode)
{
    struct txn *txn = restore->txn;
    uint64_t origin = ino_origin(source->attr.ino);
    struct entry_row chosen;
    if (source->attr.nlink > 1 &&
        store_get(txn, TABLE_RESTORED_LINKS, KEY(restore->directory, origin), NULL, &chosen))
        return get_live(restore, chosen.ino, inode) == 0 && inode->attr.nlink != 0 &&
               reach_inode(txn, &(struct warrant){.subtree = restore->directory}, chosen.ino) &&
               (chosen.ino == occupant ||
                (inode->attr.nlink < LINKS_MAX && !protects(restore, inode->attr.flags)));
    return occupant == origin && get_live(restore, origin, inode) == 0 &&
           is_unchanged(restore, &inode->attr, &source->attr) &&
           !leads_out_of_mirror(restore, inode);
}

static int fill_file(struct restore *restore, const struct entry *wanted)
{
    struct inode_row source;
    struct inode_row inode;
    uint64_t occupant = entries_find(restore->txn, top_frame(restore)->live, wanted->name);
    int code = get_source(restore, wanted->ino, &source);
    if (code < 0)
        return code;
    bool stands_in = find_stand_in(restore, &source, occupant, &inode);
    if ((!stands_in || inode.attr.ino != occupant) &&
        !allow(restore, may_put_back(restore, wanted->name, &source.attr))) {
        top_frame(restore)->name = wanted->name;
        return 0;
    }
    if (!stands_in) {
        code = build_draft(restore, &source, occupant, &inode);
        if (code != 0 || inode.draft)
            return code;
    }
    if (source.attr.nlink > 1)
        store_put(restore->txn, TABLE_RESTORED_LINKS,
                  KEY(restore->directory, ino_origin(wanted->ino)),
                  &(struct entry_row){.ino = inode.attr.ino});
    top_frame(restore)->name = wanted->name;
    return inode.attr.ino == occupant ? 0 : put_back(restore, wanted->name, &inode);
}

/* The end of the entries that the top frame was going through. */
static int end_pass(struct restore *restore, const struct inode_row *live)
{
    struct restore_frame *frame = top_frame(restore);
    if (frame->source != 0 && !frame->filling) {
        frame->filling = true;
        frame->name = "";
        return 0;
    }
    restore->row.frames_count--;
    if (frame->source != 0)
        return match_attributes(restore, frame);
    if (live->attr.size != 0 || live->attr.has_snapshots ||
        !allow(restore, !is_protected(restore, top_frame(restore)->name)))
        return 0;
    restore->row.progress.removed++;
    return remove_name(restore, top_frame(restore)->live, top_frame(restore)->name, true);
}

static int advance(struct restore *restore)
{
    struct restore_frame *frame = top_frame(restore);
    struct inode_row live;
    int code = get_live(restore, frame->live, &live);
    if (code < 0)
        return code;
    struct entry entry;
    if (!entries_after(restore->txn, frame->filling ? frame->source : frame->live, frame->name,
                       restore->apply->arena, &entry))
        return end_pass(restore, &live);
    if (frame->filling)
        return S_ISDIR(entry.type) ? fill_directory(restore, &entry) : fill_file(restore, &entry);
    frame->name = entry.name;
    return prune(restore, &entry);
}

/* Between two steps, someone may have moved a directory that the walk is in. It must not follow
 * that out of the tree, so it goes through the parent again. */
static int retrace(struct restore *restore)
{
    struct restore_row *row = &restore->row;
    for (size_t i = 1; i < row->frames_count; i++) {
        struct restore_frame *above = &row->frames[i - 1];
        struct inode_row directory;
        int code = get_live(restore, above->live, &directory);
        if (code < 0)
            return code;
        if (entries_find(restore->txn, above->live, above->name) != row->frames[i].live) {
            above->name = "";
            row->frames_count = i;
        }
    }
    return 0;
}

static void finish(struct restore *restore)
{
    drop_draft(restore);
    struct scan scan;
    scan_start(&scan, restore->txn, TABLE_RESTORED_LINKS, KEY(restore->directory), 1);
    for (size_t left = (restore->budget + 1) * EXTENTS_A_ROW; scan_next(&scan); left--) {
        if (left == 0)
            return;
        store_delete(restore->txn, TABLE_RESTORED_LINKS, &scan.key);
    }
    restore->row.progress.done = true;
}

int apply_continue_restore(struct apply *apply, const struct op_continue_restore *op)
{
    struct restore restore = {apply, apply->txn, op->ino, .budget = op->rows};
    struct restore_row *row = &restore.row;
    struct restore_row stored;
    if (!store_get(apply->txn, TABLE_RESTORES, KEY(op->ino), apply->arena, &stored) ||
        stored.progress.done)
        return 0;
    apply->mirroring = store_get(apply->txn, TABLE_MIRRORS, KEY(op->ino), NULL, NULL);
    *row = stored;
    row->frames = NULL;
    row->frames_count = 0;
    if (op->give_up && op->give_up[0] != '\0')
        row->failure = op->give_up;
    else
        for (size_t i = 0; i < stored.frames_count; i++)
            *ARENA_PUSH(apply->arena, row->frames) = stored.frames[i];

    int code = retrace(&restore);
    while (code == 0 && row->frames_count > 0 && restore.budget > 0) {
        restore.budget--;
        code = advance(&restore);
        if (code == 0)
            code = usage_settle(apply->txn, false, NULL);
    }
    if (code < 0)
        return code;
    if (row->frames_count == 0)
        finish(&restore);
    store_put(apply->txn, TABLE_RESTORES, KEY(op->ino), row);
    return 0;
}

/* The warrant may have been narrowed to the directory, and then says nothing of its token's. */
static int check_token_reaches(struct apply *apply, uint64_t ino)
{
    struct token_row token;
    if (!apply->warrant ||
        !store_get(apply->txn, TABLE_TOKENS, KEY(apply->warrant->token), apply->arena, &token))
        return 0;
    return reach_check(apply->txn, &(struct warrant){.subtree = token.subtree}, ino, apply->error);
}

int apply_start_restore(struct apply *apply, const struct op_start_restore *op)
{
    int code = check_token_reaches(apply, op->ino);
    if (code < 0)
        return code;
    struct restore restore = {apply, apply->txn, .directory = op->ino};
    struct restore_row last;
    if (store_get(apply->txn, TABLE_RESTORES, KEY(op->ino), apply->arena, &last)) {
        if (last.id == op->id)
            return 0;
        if (!last.progress.done)
            return error_set(apply->error, -EBUSY, "the directory is being restored already");
    }
    struct snapshot_row snapshot;
    code = snapshots_find(apply->txn, op->ino, op->name, apply->arena, &snapshot, apply->error);
    if (code < 0)
        return code;
    tails_touch_below(apply->txn, op->ino);
    restore.row = (struct restore_row){.id = op->id,
                                       .top = ino_in_snapshot(op->ino, snapshot.epoch),
                                       .warrant = (struct warrant *)apply->warrant};
    push_frame(&restore, restore.row.top, op->ino);
    store_put(apply->txn, TABLE_RESTORES, KEY(op->ino), &restore.row);
    return match_attributes(&restore, top_frame(&restore));
}
