/* Reads, as mounts with relatime or strictatime report them. */
#include "common/wire/attr_rules.h"
#include "common/wire/inode_numbers.h"
#include "master/state/apply.h"
#include "master/state/reach.h"
#include "master/store/inodes.h"

static bool may_have_read(struct apply *apply, const struct attr *inode, struct arena *arena)
{
    const struct guarded guarded = reach_guarded(apply->txn, apply->warrant, inode, arena);
    return reach_inode(apply->txn, apply->warrant, inode->ino) &&
           permissions_allow_bytes(apply->warrant, &guarded, R_OK);
}

int apply_note_reads(struct apply *apply, const struct op_note_reads *op)
{
    if (op->reads_count > NOTED_READS_MAX)
        return error_set(apply->error, -EINVAL, "reads: at most %d at a time", NOTED_READS_MAX);
    for (size_t i = 0; i < op->reads_count; i++) {
        const struct noted_read *read = &op->reads[i];
        SCOPED_ARENA(arena);
        struct inode_row inode;
        if (ino_is_live(read->ino) && inodes_peek(apply->txn, read->ino, &arena, &inode) &&
            may_have_read(apply, &inode.attr, &arena) &&
            attr_note_read(&inode.attr, read, apply->now))
            inodes_poke(apply->txn, &inode);
    }
    return 0;
}
