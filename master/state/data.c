/* The operations on the bytes and attributes of files, and on the chunks that sessions write. */
#include <inttypes.h>
#include <sys/stat.h>

#include "common/auth/warrant.h"
#include "common/wire/attr_rules.h"
#include "common/wire/inode_numbers.h"
#include "master/state/drafts.h"
#include "master/state/grant_credit.h"
#include "master/state/notes.h"
#include "master/state/policies.h"
#include "master/state/protection.h"
#include "master/state/tails.h"
#include "master/state/xattrs.h"
#include "master/store/chunks.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"
#include "master/usage/credits.h"

static int check_regular(const struct attr *attr, struct error *error)
{
    if (S_ISREG(attr->mode))
        return 0;
    return error_set(error, S_ISDIR(attr->mode) ? -EISDIR : -EINVAL,
                     "inode %" PRIu64 " is not a regular file", attr->ino);
}

static int get_file(struct apply *apply, uint64_t ino, struct inode_row *file)
{
    int code = inodes_get(apply->txn, ino, apply->arena, file, apply->error);
    return code < 0 ? code : check_regular(&file->attr, apply->error);
}

/* For a file that is to be changed. With `only_adds`, the bytes that it has stay as they are. */
static int get_target(struct apply *apply, uint64_t ino, bool only_adds, struct inode_row *file)
{
    int code = get_file(apply, ino, file);
    if (code < 0)
        return code;
    return only_adds ? protection_check_addition(apply, &file->attr)
                     : protection_check(apply, &file->attr);
}

/* A file that is only read may be in a snapshot. */
static int get_source(struct apply *apply, uint64_t ino, struct inode_row *file)
{
    if (ino_is_live(ino))
        return get_file(apply, ino, file);
    if (!inodes_find(apply->txn, ino, apply->arena, file))
        return error_set(apply->error, -ESTALE, "inode %" PRIu64 " does not exist", ino);
    return check_regular(&file->attr, apply->error);
}

static int check_range(uint64_t offset, uint64_t length, struct error *error)
{
    if (offset > FILE_SIZE_MAX || length > FILE_SIZE_MAX - offset)
        return error_set(error, -EFBIG, "a file has at most %" PRIu64 " bytes", FILE_SIZE_MAX);
    return 0;
}

static void save_written(struct apply *apply, struct inode_row *file, struct timespec mtime,
                         bool drop_privileges, bool new_data)
{
    file->attr.mtime = mtime;
    file->attr.ctime = apply->now;
    if (drop_privileges)
        xattrs_drop_privileges(xattrs_stored(apply), &file->attr);
    inodes_put(apply->txn, file, new_data ? INODE_NEW_DATA : INODE_CHANGED);
    notes_add_inode(apply, new_data ? "write" : "attrib", file);
}

/* Takes one step from the old size towards the new one. As in ext4, what is set aside past the end
 * goes too. Returns how far it has still to go. */
static uint64_t shorten(struct txn *txn, struct attr *file, uint64_t old_size)
{
    uint64_t wanted = file->size, end = file->preallocated > 0 ? FILE_SIZE_MAX : old_size;
    uint64_t reached = extents_step_back(txn, file->ino, wanted, end);
    extents_release_tail(txn, file, MAX(reached, old_size));
    file->size = MIN(reached, old_size);
    extents_cut(txn, file, file->size, old_size);
    return reached - wanted;
}

int apply_setattr(struct apply *apply, const struct op_setattr *op)
{
    struct inode_row inode;
    int code = inodes_get(apply->txn, op->ino, apply->arena, &inode, apply->error);
    if (code == 0 && (op->set & SET_SIZE))
        code = check_regular(&inode.attr, apply->error);
    if (code == 0 && (op->set & SET_SIZE))
        code = check_range(op->size, 0, apply->error);
    if (code == 0)
        code = protection_admit_setattr(apply, &inode.attr, op);
    if (code < 0)
        return code;
    if ((op->set & SET_MODE) && S_ISLNK(inode.attr.mode))
        return error_set(apply->error, -EOPNOTSUPP, "a symlink's mode cannot be changed");

    uint64_t old_size = inode.attr.size;
    attr_apply_setattr(&inode.attr, op, apply->now);
    if ((op->set & SET_SIZE) && op->size <= old_size)
        apply->result->number = shorten(apply->txn, &inode.attr, old_size);
    xattrs_follow_setattr(xattrs_stored(apply), &inode.attr, op);
    inodes_put(apply->txn, &inode, inode.attr.size != old_size ? INODE_NEW_DATA : INODE_CHANGED);
    notes_add_inode(apply, inode.attr.size != old_size ? "write" : "attrib", &inode);
    return 0;
}

int apply_allocate(struct apply *apply, const struct op_allocate *op)
{
    struct chunk_row row = {
        .writer = apply->session,
        .capacity = op->capacity,
        .created = apply->cluster_time,
        .written = apply->cluster_time,
        .policy = op->policy,
    };
    for (size_t i = 0; i < op->chain_count; i++)
        *ARENA_PUSH(apply->arena, row.chain) = op->chain[i].id;
    struct chunk_lease *lease = ARENA_NEW(apply->arena, struct chunk_lease, 1);
    *lease = (struct chunk_lease){.chunk = chunks_new_id(apply->txn, op->salt, op->format),
                                  .capacity = op->capacity,
                                  .chain = op->chain,
                                  .chain_count = op->chain_count,
                                  .tiers = op->tiers,
                                  .tiers_count = op->tiers_count,
                                  .preferred = op->preferred};
    chunks_put(apply->txn, lease->chunk, &row);
    apply->result->chunk = lease;
    return 0;
}

/* To a confined token, another session's chunk is as one that does not exist. */
static bool get_chunk(struct apply *apply, uint64_t chunk, struct chunk_row *row)
{
    return chunks_get(apply->txn, chunk, apply->arena, row) &&
           (row->writer == apply->session || !warrant_confines(apply->warrant));
}

static int refuse_foreign(struct apply *apply, uint64_t chunk)
{
    return error_set(apply->error, -EPERM, "chunk %016" PRIx64 " is another session's", chunk);
}

int apply_seal(struct apply *apply, const struct op_seal *op)
{
    for (size_t i = 0; i < op->chunks_count; i++) {
        struct chunk_row row;
        if (!get_chunk(apply, op->chunks[i], &row) || row.sealed)
            continue;
        if (apply->session != 0 && row.writer != apply->session)
            return refuse_foreign(apply, op->chunks[i]);
        chunks_seal(apply->txn, op->chunks[i]);
    }
    return 0;
}

/* Checks that the session may commit these bytes, and counts them as committed. */
static int commit_to_chunk(struct apply *apply, const struct extent *extent, uint32_t policy)
{
    struct chunk_row row;
    if (!get_chunk(apply, extent->chunk, &row))
        return error_set(apply->error, -E_SEALED, "chunk %016" PRIx64 " is gone", extent->chunk);
    if (row.writer != apply->session)
        return refuse_foreign(apply, extent->chunk);
    if (extent->length == 0 || extent->chunk_offset > row.capacity ||
        extent->length > row.capacity - extent->chunk_offset)
        return error_set(apply->error, -EINVAL,
                         "an extent is empty, or passes the capacity of chunk %016" PRIx64,
                         extent->chunk);
    uint64_t end = extent->chunk_offset + extent->length;
    if (row.sealed && end > row.length)
        return error_set(apply->error, -E_SEALED,
                         "chunk %016" PRIx64 " was sealed at %" PRIu64 " bytes", extent->chunk,
                         row.length);
    if (row.length == 0)
        row.created = apply->cluster_time;
    row.length = MAX(row.length, end);
    row.written = apply->cluster_time;
    policies_note_use(&row, policy);
    chunks_put(apply->txn, extent->chunk, &row);
    return 0;
}

static int commit_extents(struct apply *apply, const struct op_commit *op)
{
    struct inode_row file;
    int code = get_target(apply, op->ino, op->append, &file);
    if (code < 0)
        return code;
    if (op->append)
        apply->result->number = file.attr.size;
    for (size_t i = 0; i < op->credit_count; i++)
        credits_spend(apply->txn, apply->session, &op->credit[i]);

    for (size_t i = 0; i < op->extents_count; i++) {
        struct extent extent = op->extents[i];
        if (op->append)
            extent.offset = file.attr.size;
        code = check_range(extent.offset, extent.length, apply->error);
        if (code == 0)
            code = commit_to_chunk(apply, &extent, file.attr.policy);
        if (code < 0)
            return code;
        extents_put(apply->txn, &file.attr, &extent);
        file.attr.size = MAX(file.attr.size, extent.offset + extent.length);
    }
    if (op->drop_capability)
        xattrs_drop_capability(xattrs_stored(apply), &file.attr);
    save_written(apply, &file, op->mtime, op->drop_privileges, op->extents_count > 0);
    if (file.draft)
        return drafts_check_quota(apply, &file);
    return op->extents_count > 0 && !apply->replaying
               ? accounts_check_overwrite(apply->txn, &file, apply->error)
               : 0;
}

int apply_commit(struct apply *apply, const struct op_commit *op)
{
    /* A refusal depends on the file's tail too, so it waits for one that is to be replayed. */
    if (op->noted && ino_is_live(op->ino))
        store_touch(apply->txn, op->ino);
    int code = tails_admit_commit(apply, op);
    if (code == 0 && (!op->tail || op->extents_count > 0))
        code = commit_extents(apply, op);
    if (code == 0 && op->tail)
        tails_pass(apply, op->ino, op->tail);
    return code;
}

int apply_fallocate(struct apply *apply, const struct op_fallocate *op)
{
    if (op->length == 0)
        return error_set(apply->error, -EINVAL, "the range is empty");
    struct inode_row file;
    int code = get_target(apply, op->ino, !op->punch, &file);
    if (code == 0)
        code = check_range(op->offset, op->length, apply->error);
    if (code == 0 && op->room && (op->preallocate || !op->punch))
        code = credit_check_range(apply, &file, op);
    if (code < 0)
        return code;

    uint64_t end = op->offset + op->length;
    bool grows = !op->keep_size && end > file.attr.size;
    if (grows)
        file.attr.size = end;
    uint64_t reached = op->punch || op->preallocate
                           ? extents_step_forward(apply->txn, op->ino, op->offset, end)
                           : end;
    if (op->punch)
        extents_cut(apply->txn, &file.attr, op->offset, reached);
    if (op->preallocate)
        extents_preallocate(apply->txn, &file.attr, op->offset, reached);
    apply->result->number = end - reached;
    save_written(apply, &file, apply->now, op->drop_privileges, grows || op->punch);
    return 0;
}

int apply_clone(struct apply *apply, const struct op_clone *op)
{
    struct inode_row source;
    struct inode_row file;
    int code = get_source(apply, op->source, &source);
    if (code == 0)
        code = get_target(apply, op->ino, false, &file);
    if (code < 0 || op->source_offset >= source.attr.size || op->length == 0)
        return code;
    uint64_t from = op->source_offset;
    uint64_t length = MIN(op->length, source.attr.size - from);
    code = check_range(op->offset, length, apply->error);
    if (code < 0)
        return code;
    if (op->source == op->ino && from < op->offset + length && op->offset < from + length)
        return error_set(apply->error, -EINVAL, "the two ranges overlap");

    length =
        extents_step_forward(apply->txn, op->ino, op->offset, op->offset + length) - op->offset;

    /* All are read before any is written, since both ranges may be in one file. */
    struct extent *copies = NULL;
    size_t copies_count = 0;
    struct extent_walk walk;
    extents_of_file(&walk, apply->txn, op->source, from);
    while (extents_next(&walk) && walk.extent.offset < from + length) {
        if (copies_count == extents_a_step(apply->txn)) {
            length = walk.extent.offset - from;
            break;
        }
        struct extent *copy = ARENA_PUSH(apply->arena, copies);
        *copy = extents_clip(&walk.extent, from, from + length);
        copy->offset = copy->offset - from + op->offset;
    }
    extents_cut(apply->txn, &file.attr, op->offset, op->offset + length);
    for (size_t i = 0; i < copies_count; i++) {
        extents_put(apply->txn, &file.attr, &copies[i]);
        policies_note_chunk(apply->txn, copies[i].chunk, file.attr.policy);
    }
    file.attr.size = MAX(file.attr.size, op->offset + length);
    save_written(apply, &file, apply->now, op->drop_privileges, true);
    apply->result->number = length;
    return copies_count > 0 ? accounts_check_overwrite(apply->txn, &file, apply->error) : 0;
}
