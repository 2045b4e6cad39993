/* Repeats a page of the source's changes at the destination, with the operations that a mount has.
 *
 * All names that are lost come before those that are gained, so no rename meets a name that is
 * taken, or makes a circle. In between, an inode that has no other name waits in a directory of the
 * round's own, the holding directory. */
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "common/wire/mirror_rules.h"
#include "common/wire/names.h"
#include "master/state/mirror/end.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "master/usage/usage.h"

enum {
    CUT_AT_ONCE = 2048 /* extents */
};

struct replay {
    struct mirror_end *end;
    struct apply *apply;
    struct txn *txn;
    uint64_t top;
    uint64_t base; /* the top of that snapshot; 0 in a first round */
    struct staged_bytes staged;
};

static int refuse_mismatch(struct apply *apply, const char *what)
{
    return error_set(apply->error, -EUCLEAN, "the destination differs from the source in %.200s",
                     what[0] != '\0' ? what : "its top directory");
}

static uint64_t find_in_base(const struct replay *replay, const char *path)
{
    uint64_t ino = replay->base;
    while (ino != 0 && *path != '\0') {
        size_t length = strcspn(path, "/");
        g_autofree char *name = g_strndup(path, length);
        ino = length <= NAME_LENGTH_MAX ? entries_find(replay->txn, ino, name) : 0;
        path += length + (path[length] == '/');
    }
    return ino_origin(ino);
}

/* 0 if this round has yet to make it. */
static uint64_t find_inode(const struct replay *replay, const struct mirror_inode *inode)
{
    struct entry_row made;
    if (inode->old)
        return inode->path[0] == '\0' ? replay->top : find_in_base(replay, inode->path);
    store_get(replay->txn, TABLE_MIRRORED, KEY(replay->top, inode->ino), NULL, &made);
    return made.ino;
}

static int get_inode(struct replay *replay, const struct mirror_inode *inode, struct inode_row *row)
{
    uint64_t ino = find_inode(replay, inode);
    if (mirrors_around(replay->txn, ino) != replay->top)
        return refuse_mismatch(replay->apply, inode->old ? inode->path : "a new file");
    return inodes_get(replay->txn, ino, replay->apply->arena, row, replay->apply->error);
}

/* A change of names has stamped the inode with this cluster's time. */
static void put_times_back(struct apply *apply, const struct attr *before)
{
    struct inode_row row;
    if (!inodes_peek(apply->txn, before->ino, apply->arena, &row))
        return;
    row.attr.mtime = before->mtime;
    row.attr.ctime = before->ctime;
    inodes_poke(apply->txn, &row);
}

static const char *holding_name(const struct mirror_end *end)
{
    return arena_printf(end->apply->arena, ".%s", end->row.pending);
}

static uint64_t find_holding(const struct mirror_end *end)
{
    return entries_find(end->txn, end->op->ino, holding_name(end));
}

static const char *held_name(struct replay *replay, uint64_t ino)
{
    return arena_printf(replay->apply->arena, "%" PRIu64, ino);
}

static int make_holding(struct replay *replay)
{
    struct apply *apply = replay->apply;
    struct inode_row top;
    int code = inodes_get(replay->txn, replay->top, apply->arena, &top, apply->error);
    if (code == 0)
        code = apply_create(apply, &(struct op_create){.parent = replay->top,
                                                       .name = holding_name(replay->end),
                                                       .mode = S_IFDIR | S_IRWXU});
    if (code < 0)
        return code;
    put_times_back(apply, &top.attr);
    return usage_settle(replay->txn, false, NULL);
}

int mirror_remove_holding(struct mirror_end *end)
{
    if (find_holding(end) == 0)
        return 0;
    int code = apply_unlink(
        end->apply,
        &(struct op_unlink){.parent = end->op->ino, .name = holding_name(end), .directory = true});
    put_times_back(end->apply, &end->directory.attr);
    return code == -ENOTEMPTY ? refuse_mismatch(end->apply, "a file that was moved") : code;
}

static int lose_name(struct replay *replay, const struct mirror_step *step, uint64_t parent)
{
    struct apply *apply = replay->apply;
    struct inode_row inode;
    uint64_t ino = entries_find(replay->txn, parent, step->name);
    if (ino == 0 || !inodes_peek(replay->txn, ino, apply->arena, &inode))
        return refuse_mismatch(apply, step->name);
    bool directory = S_ISDIR(inode.attr.mode);
    uint64_t holding = find_holding(replay->end);
    bool held = step->kept && (directory || inode.attr.nlink == 1);
    int code = held && holding == 0 ? make_holding(replay) : 0;
    if (code == 0 && held)
        code = apply_rename(apply, &(struct op_rename){.parent = parent,
                                                       .name = step->name,
                                                       .new_parent = find_holding(replay->end),
                                                       .new_name = held_name(replay, ino),
                                                       .no_replace = true});
    else if (code == 0)
        code = apply_unlink(
            apply,
            &(struct op_unlink){.parent = parent, .name = step->name, .directory = directory});
    if (code == 0 && step->kept)
        put_times_back(apply, &inode.attr);
    return code;
}

static int name_again(struct replay *replay, const struct mirror_step *step, uint64_t parent)
{
    struct inode_row inode = {0};
    int code = get_inode(replay, &step->inode, &inode);
    if (code < 0)
        return code;
    uint64_t holding = find_holding(replay->end);
    const char *held = held_name(replay, inode.attr.ino);
    if (holding != 0 && entries_find(replay->txn, holding, held) != 0)
        code = apply_rename(replay->apply, &(struct op_rename){.parent = holding,
                                                               .name = held,
                                                               .new_parent = parent,
                                                               .new_name = step->name,
                                                               .no_replace = true});
    else
        code = apply_link(
            replay->apply,
            &(struct op_link){.ino = inode.attr.ino, .parent = parent, .name = step->name});
    put_times_back(replay->apply, &inode.attr);
    return code;
}

/* The entries of a directory and the bytes of a file are counted, as a check on the whole round. */
static int update(struct replay *replay, uint64_t ino, const struct mirror_step *step)
{
    struct apply *apply = replay->apply;
    struct inode_row inode;
    int code = mirror_refresh(apply, ino, step, &replay->staged);
    if (code == 0 && step->whole)
        code = inodes_get(replay->txn, ino, apply->arena, &inode, apply->error);
    if (code != 0 || !step->whole)
        return code;
    uint64_t extra = ino == replay->top && find_holding(replay->end) != 0;
    if (inode.attr.size != step->attr->size + extra ||
        inode.attr.allocated != step->attr->allocated)
        return refuse_mismatch(apply, step->inode.old ? step->inode.path : "a new file");
    return 0;
}

static int gain_name(struct replay *replay, const struct mirror_step *step, uint64_t parent)
{
    struct apply *apply = replay->apply;
    const struct attr *attr = step->attr;
    uint64_t ino = find_inode(replay, &step->inode);
    if (step->inode.old || ino != 0 || !attr) {
        int code = name_again(replay, step, parent);
        return code < 0 || !attr ? code : update(replay, ino, step);
    }
    int code = apply_create(apply, &(struct op_create){.parent = parent,
                                                       .name = step->name,
                                                       .mode = attr->mode,
                                                       .rdev = attr->rdev,
                                                       .target = step->target});
    if (code < 0)
        return code;
    ino = apply->result->number;
    if (!step->whole || attr->nlink > 1)
        store_put(replay->txn, TABLE_MIRRORED, KEY(replay->top, step->inode.ino),
                  &(struct entry_row){.ino = ino});
    return update(replay, ino, step);
}

static int take_step(struct replay *replay, const struct mirror_step *step)
{
    struct inode_row row = {0};
    bool named = step->kind != MIRROR_UPDATE;
    int code = named ? name_check(step->name, replay->apply->error) : 0;
    if (code == 0)
        code = get_inode(replay, named ? &step->directory : &step->inode, &row);
    if (code < 0)
        return code;
    if (!named)
        return update(replay, row.attr.ino, step);
    return (step->kind == MIRROR_UNLINK ? lose_name : gain_name)(replay, step, row.attr.ino);
}

static int check_page(struct replay *replay, const struct mirror_page *page)
{
    struct apply *apply = replay->apply;
    size_t ranges = 0;
    for (const struct mirror_step *step = page->steps; step < page->steps + page->steps_count;
         step++) {
        const struct attr *attr = step->attr;
        bool valid = step->kind < MIRROR_UPDATE || (step->kind == MIRROR_UPDATE && attr);
        valid &= attr ? attr->size <= FILE_SIZE_MAX : step->ranges_count == 0;
        for (size_t i = 0; valid && attr && i < step->ranges_count; i++)
            valid = S_ISREG(attr->mode) && step->ranges[i].length > 0 &&
                    step->ranges[i].offset <= attr->size &&
                    step->ranges[i].length <= attr->size - step->ranges[i].offset;
        if (!valid)
            return error_set(apply->error, -EINVAL, "steps[%td] is malformed", step - page->steps);
        ranges += step->ranges_count;
    }
    if (page->steps_count > MIRROR_PAGE_STEPS || ranges > MIRROR_PAGE_RANGES)
        return error_set(apply->error, -EINVAL, "a page has at most %d steps and %d ranges",
                         MIRROR_PAGE_STEPS, MIRROR_PAGE_RANGES);
    if (page->staged_count == 0)
        return 0;
    struct inode_row draft;
    if (inodes_get(replay->txn, page->draft, apply->arena, &draft, NULL) < 0 || !draft.draft ||
        draft.link_parent != replay->top)
        return error_set(apply->error, -ESTALE, "the session that sent the bytes has ended");
    return 0;
}

/* A range may have millions of extents. Cutting them does no harm if it is done twice, so it comes
 * first, in as many operations as it takes, and the steps themselves are all or nothing. */
static int clear_ranges(struct replay *replay, const struct mirror_page *page)
{
    size_t budget = CUT_AT_ONCE;
    for (const struct mirror_step *step = page->steps; step < page->steps + page->steps_count;
         step++) {
        struct inode_row file = {0};
        if (step->kind != MIRROR_UPDATE || !step->inode.old || !S_ISREG(step->attr->mode))
            continue;
        int code = get_inode(replay, &step->inode, &file);
        if (code == 0)
            code = mirror_clear_ranges(replay->apply, file.attr.ino, step, &budget);
        if (code < 0 || budget == 0)
            return code < 0 ? code : MIRROR_AGAIN;
    }
    return 0;
}

int mirror_replay(struct mirror_end *end, const struct mirror_page *page)
{
    struct apply *apply = end->apply;
    struct replay replay = {end, apply, end->txn, end->op->ino,
                            .staged = {page->draft, page->staged, page->staged_count}};
    struct snapshot_row base;
    int code = check_page(&replay, page);
    if (code == 0 && end->row.round[0] != '\0') {
        code = mirrors_find_base(end->txn, replay.top, end->row.round, apply->arena, &base,
                                 apply->error);
        replay.base = code == 0 ? ino_in_snapshot(replay.top, base.epoch) : 0;
    }
    if (code == 0)
        code = clear_ranges(&replay, page);
    for (size_t i = 0; code == 0 && i < page->steps_count; i++) {
        code = usage_settle(end->txn, true, apply->error);
        if (code == 0)
            code = take_step(&replay, &page->steps[i]);
    }
    return code;
}
