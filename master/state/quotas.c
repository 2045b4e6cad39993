#include "master/state/quotas.h"

#include <sys/stat.h>

#include "master/state/grant_credit.h"
#include "master/store/booking.h"
#include "master/store/inodes.h"
#include "master/store/spread.h"
#include "master/store/usage.h"

int apply_set_quota(struct apply *apply, const struct op_set_quota *op)
{
    struct inode_row directory;
    int code = inodes_get(apply->txn, op->ino, apply->arena, &directory, apply->error);
    if (code < 0)
        return code;
    if (!S_ISDIR(directory.attr.mode) || directory.attr.nlink == 0)
        return error_set(apply->error, -ENOTDIR, "only a directory can have a quota");
    struct quota_row quota;
    store_get(apply->txn, TABLE_QUOTAS, KEY(op->ino), NULL, &quota);
    if (!op->keep_bytes)
        credit_note_quota(apply->txn, op->ino, op->bytes);
    usage_set_quota(apply->txn, op->ino, op->keep_bytes ? quota.bytes : op->bytes,
                    op->keep_files ? quota.files : op->files);
    return 0;
}

int apply_spread_growth(struct apply *apply, const struct op_spread_growth *op)
{
    apply->result->number = spread_advance(apply->txn, op->ino, op->names);
    return usage_settle(apply->txn, false, NULL);
}

int apply_book_carry(struct apply *apply, const struct op_book_carry *op)
{
    apply->result->number = booking_advance(apply->txn, op->below);
    return 0;
}

static uint64_t left_of(uint64_t limit, uint64_t used)
{
    return limit - MIN(used, limit);
}

void quotas_narrow_space(struct txn *txn, uint64_t directory, struct space *space)
{
    uint64_t bytes_left = UINT64_MAX;
    uint64_t files_left = UINT64_MAX;
    struct quota_row quota;
    for (uint64_t top; (top = usage_next_quota(txn, &directory, &quota)) != 0;) {
        const struct usage_row used = usage_of_quota(txn, top, &quota);
        uint64_t files = used.files + used.directories;
        if (quota.bytes != 0 && left_of(quota.bytes, used.bytes) < bytes_left) {
            bytes_left = left_of(quota.bytes, used.bytes);
            space->total_bytes = quota.bytes;
        }
        if (quota.files != 0 && left_of(quota.files, files) < files_left) {
            files_left = left_of(quota.files, files);
            space->max_inodes = quota.files;
            space->inodes = quota.files - files_left;
        }
    }
    /* Room that a quota allows and the cluster lacks must not show as used. */
    if (bytes_left != UINT64_MAX && bytes_left > space->free_bytes)
        space->total_bytes -= bytes_left - space->free_bytes;
    space->free_bytes = MIN(space->free_bytes, bytes_left);
}
