#include "master/state/drafts.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/names.h"
#include "master/state/names.h"
#include "master/state/notes.h"
#include "master/state/policies.h"
#include "master/state/protection.h"
#include "master/state/quotas.h"
#include "master/state/xattrs.h"
#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"

enum {
    SHA256_BYTES = 32
};

int drafts_begin(struct apply *apply, const struct op_create *op, struct inode_row *inode)
{
    if (S_ISDIR(op->mode))
        return error_set(apply->error, -EISDIR, "a directory cannot be a draft");
    inode->attr.nlink = 0;
    inode->link_parent = op->parent;
    inode->draft = true;
    inode->attr.flags |= op->unnamed ? ATTR_UNNAMED : 0;
    store_put(apply->txn, TABLE_DRAFTS, KEY(apply->session, inode->attr.ino),
              &(struct draft_row){op->name});
    return 0;
}

int drafts_check_quota(struct apply *apply, const struct inode_row *draft)
{
    struct txn *txn = apply->txn;
    struct draft_row row;
    struct inode_row replaced = {0};
    if (store_count(txn, TABLE_QUOTAS) == 0 || (draft->attr.flags & ATTR_UNNAMED) ||
        !store_get(txn, TABLE_DRAFTS, KEY(apply->session, draft->attr.ino), apply->arena, &row))
        return 0;
    inodes_peek(txn, entries_find(txn, draft->link_parent, row.name), apply->arena, &replaced);
    return quotas_check_fit(apply, draft->link_parent, &draft->attr, &replaced.attr);
}

bool drafts_end_unnamed(struct apply *apply, struct inode_row *inode)
{
    if (!(inode->attr.flags & ATTR_UNNAMED) ||
        !store_delete(apply->txn, TABLE_DRAFTS, KEY(apply->session, inode->attr.ino)))
        return false;
    inode->draft = false;
    inode->attr.flags &= ~(uint32_t)ATTR_UNNAMED;
    return true;
}

static void drop(struct apply *apply, uint64_t session, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct draft_row row;
    struct inode_row draft;
    if (!store_get(apply->txn, TABLE_DRAFTS, KEY(session, ino), &arena, &row))
        return;
    store_delete(apply->txn, TABLE_DRAFTS, KEY(session, ino));
    if (inodes_peek(apply->txn, ino, &arena, &draft))
        names_abandon(apply, &draft, &(struct orphan_row){.name = row.name});
}

void drafts_drop_of_session(struct apply *apply, uint64_t session)
{
    struct scan scan;
    for (scan_start(&scan, apply->txn, TABLE_DRAFTS, KEY(session), 1); scan_next(&scan);)
        drop(apply, session, key_number(&scan.key, 1));
}

int apply_drop_draft(struct apply *apply, const struct op_drop_draft *op)
{
    drop(apply, apply->session, op->ino);
    return 0;
}

static int append_extents(struct apply *apply, const struct attr *draft, struct attr *file)
{
    if (draft->size > FILE_SIZE_MAX - file->size)
        return error_set(apply->error, -EFBIG, "a file has at most %" PRIu64 " bytes",
                         FILE_SIZE_MAX);
    struct extent_walk walk;
    size_t count = 0;
    for (extents_of_file(&walk, apply->txn, draft->ino, 0); extents_next(&walk);) {
        if (++count > COMMIT_EXTENTS_MAX)
            return error_set(apply->error, -E2BIG, "an append has at most %d extents",
                             COMMIT_EXTENTS_MAX);
        struct extent extent = walk.extent;
        extent.offset += file->size;
        extents_put(apply->txn, file, &extent);
        policies_note_chunk(apply->txn, extent.chunk, file->policy);
    }
    file->size += draft->size;
    return 0;
}

static int append(struct apply *apply, const struct op_publish *op, const struct attr *draft,
                  uint64_t ino)
{
    struct inode_row file;
    int code = inodes_get(apply->txn, ino, apply->arena, &file, apply->error);
    if (code < 0)
        return code;
    if (!S_ISREG(file.attr.mode) || !S_ISREG(draft->mode))
        return error_set(apply->error, S_ISDIR(file.attr.mode) ? -EISDIR : -EINVAL,
                         "%s is not a regular file", op->name);
    apply->result->number = file.attr.size;
    code = protection_check_addition(apply, &file.attr);
    if (code == 0)
        code = append_extents(apply, draft, &file.attr);
    if (code < 0)
        return code;
    drop(apply, apply->session, draft->ino);
    if (draft->size == 0)
        return 0;
    file.attr.mtime = file.attr.ctime = apply->now;
    if (op->drop_privileges)
        xattrs_drop_privileges(xattrs_stored(apply), &file.attr);
    else if (!store_follows_format1(apply->txn))
        xattrs_drop_capability(xattrs_stored(apply), &file.attr);
    inodes_put(apply->txn, &file, INODE_NEW_DATA);
    notes_add_inode(apply, "write", &file);
    return 0;
}

int apply_publish(struct apply *apply, const struct op_publish *op)
{
    struct inode_row draft;
    if (!store_get(apply->txn, TABLE_DRAFTS, KEY(apply->session, op->ino), NULL, NULL))
        return error_set(apply->error, -ESTALE, "inode %" PRIu64 " is no draft of this session",
                         op->ino);
    int code = inodes_get(apply->txn, op->ino, apply->arena, &draft, apply->error);
    if (code < 0)
        return code;
    if (op->parent != draft.link_parent)
        return error_set(apply->error, -EXDEV, "the draft was made for another directory");
    if (op->sha256.length != 0 && (op->sha256.length != SHA256_BYTES || !S_ISREG(draft.attr.mode)))
        return error_set(apply->error, -EINVAL, "sha256 is %d bytes, of a regular file",
                         SHA256_BYTES);
    /* Reading it recalls an exclusive lease, under which the name may have changed. */
    struct inode_row directory;
    code = inodes_get(apply->txn, op->parent, apply->arena, &directory, apply->error);
    if (code == 0)
        code = name_check(op->name, apply->error);
    if (code < 0)
        return code;

    uint64_t occupant = entries_find(apply->txn, op->parent, op->name);
    if (occupant != 0 && op->append)
        return append(apply, op, &draft.attr, occupant);
    code = accounts_check_arrival(apply->txn, &draft.attr, 0, op->parent, apply->error);
    if (code == 0 && occupant != 0 && op->replace)
        code = apply_unlink(apply, &(struct op_unlink){.parent = op->parent, .name = op->name});
    if (code < 0)
        return code;
    store_delete(apply->txn, TABLE_DRAFTS, KEY(apply->session, op->ino));
    draft.draft = false;
    draft.attr.flags &= ~(uint32_t)ATTR_UNNAMED;
    draft.sha256 = op->sha256;
    apply->result->number = 0;
    return names_adopt(apply, op->parent, op->name, &draft);
}
