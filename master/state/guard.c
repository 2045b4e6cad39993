#include "master/state/guard.h"

#include "master/state/reach.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

enum {
    /* What a mount asks for. Numbers are never reused, so more would help to use them up. */
    RESERVED_INODES_MAX = 4096
};

/* The inodes that an operation names by number. */
struct named {
    size_t count;
    uint64_t inodes[2];
    bool owned; /* it is for their owner alone */
};

static struct named one(uint64_t ino)
{
    return (struct named){.count = 1, .inodes = {ino}};
}

static struct named two(uint64_t first, uint64_t second)
{
    return (struct named){.count = 2, .inodes = {first, second}};
}

static struct named owned(uint64_t ino)
{
    return (struct named){.count = 1, .inodes = {ino}, .owned = true};
}

/* False for an operation that no confined token may cause. */
static bool list_named(const struct op *op, struct named *named)
{
#define NAMES(field, list)                                                                         \
    if (op->field) {                                                                               \
        *named = list;                                                                             \
        return true;                                                                               \
    }
    NAMES(create, one(op->create->parent))
    NAMES(publish, two(op->publish->parent, op->publish->ino))
    NAMES(link, two(op->link->parent, op->link->ino))
    NAMES(unlink, one(op->unlink->parent))
    NAMES(rename, two(op->rename->parent, op->rename->new_parent))
    NAMES(setattr, one(op->setattr->ino))
    NAMES(setxattr, one(op->setxattr->ino))
    NAMES(commit, one(op->commit->ino))
    NAMES(fallocate, one(op->fallocate->ino))
    NAMES(clone, two(op->clone->source, op->clone->ino))
    NAMES(credit, op->credit->ino != 0 ? one(op->credit->ino) : (struct named){0})
    NAMES(lock, one(op->lock->ino))
    NAMES(reclaim_locks, one(op->reclaim_locks->ino))
    NAMES(reserve_file, one(op->reserve_file->ino))
    NAMES(take_snapshot, owned(op->take_snapshot->ino))
    NAMES(delete_snapshot, owned(op->delete_snapshot->ino))
    NAMES(schedule_snapshots, owned(op->schedule_snapshots->ino))
    NAMES(protect, owned(op->protect->ino))
    NAMES(start_restore, owned(op->start_restore->ino))
    NAMES(set_policy, owned(op->set_policy->ino))
    NAMES(set_quota, one(op->set_quota->ino))
    NAMES(recover, one(op->recover->base))
    NAMES(mirror, one(op->mirror->ino))
#undef NAMES
    /* These touch only what is their session's own. The trash and reads check each item. */
    *named = (struct named){0};
    return op->noop || op->return_locks || op->reserve_inodes || op->allocate || op->seal ||
           op->abandon_tails || op->drop_draft || op->discard || op->note_reads;
}

/* What a session holds of a file, it may give up after the file has left. */
static bool lets_go(struct apply *apply, const struct op *op)
{
    struct reservation_row row;
    if (op->lock && op->lock->lock.type == LOCK_TYPE_NONE)
        return store_get(apply->txn, TABLE_SESSION_LOCKS, KEY(apply->session, op->lock->ino), NULL,
                         NULL);
    return op->reserve_file && op->reserve_file->duration_ms == 0 &&
           store_get(apply->txn, TABLE_RESERVATIONS, KEY(op->reserve_file->ino), NULL, &row) &&
           row.session == apply->session;
}

/* A refusal depends on it too, so a mount that has changed it ahead of us is asked first. */
static int get_guarded(void *context, uint64_t ino, struct guarded *inode)
{
    struct apply *apply = context;
    struct inode_row row;
    store_touch(apply->txn, ino);
    if (!inodes_peek(apply->txn, ino, apply->arena, &row))
        return store_damaged(apply->txn, "an entry leads to the missing inode", ino);
    *inode = reach_guarded(apply->txn, apply->warrant, &row.attr, apply->arena);
    return 0;
}

static int find_entry(void *context, uint64_t directory, const char *name, uint64_t *ino)
{
    *ino = entries_find(((struct apply *)context)->txn, directory, name);
    return 0;
}

static int check_owner(struct apply *apply, uint64_t ino)
{
    struct guarded inode;
    int code = get_guarded(apply, ino, &inode);
    if (code == 0 && !permissions_own(apply->warrant, &inode.attr))
        return error_set(apply->error, -EPERM, "the user of these credentials is not its owner");
    return code;
}

static int check_confined(struct apply *apply, const struct op *op)
{
    const struct warrant *warrant = apply->warrant;
    struct named named;
    if (!list_named(op, &named))
        return error_set(apply->error, -EPERM, "confined credentials may not do this");
    for (size_t i = 0; i < named.count; i++) {
        if (reach_inode(apply->txn, warrant, named.inodes[i]))
            continue;
        apply->unseen = lets_go(apply, op);
        return apply->unseen ? 0 : reach_check(apply->txn, warrant, named.inodes[i], apply->error);
    }
    if (op->set_quota && (op->set_quota->ino == warrant->subtree || warrant_is_squashed(warrant)))
        return error_set(apply->error, -EPERM,
                         "confined credentials set quotas only below their own directory, and "
                         "only if they map no user");
    if (op->reserve_inodes && op->reserve_inodes->count > RESERVED_INODES_MAX)
        return error_set(apply->error, -EINVAL, "count must be from 1 to %d", RESERVED_INODES_MAX);
    return named.owned ? check_owner(apply, named.inodes[0]) : 0;
}

bool guard_suits_readers(const struct op *op)
{
    return op->noop || op->reclaim_locks ||
           (op->lock && op->lock->lock.type != LOCK_TYPE_EXCLUSIVE);
}

int guard_admit(struct apply *apply, const struct op *sent, struct op *admitted)
{
    const struct warrant *warrant = apply->warrant;
    *admitted = *sent;
    if (warrant->read_only && !guard_suits_readers(sent))
        return error_set(apply->error, -EROFS, "the credentials have the role read");
    int code = warrant_confines(warrant) ? check_confined(apply, sent) : 0;
    if (code < 0 || warrant->mapping == MAP_NONE)
        return code;
    schema_copy(op_schema(), sent, apply->arena, admitted);
    return permissions_judge(warrant, admitted,
                             &(struct inode_source){apply, get_guarded, find_entry}, apply->error);
}
