/* Which scopes each name is counted in.
 *
 * A new quota, or one rename, can bring millions of names under other scopes. So the ledger goes by
 * what is recorded here, and that follows the tree in steps.
 *
 * 1. A directory's *realm* is the scopes in which its names are counted. Without any, it has no
 * row.
 * 2. It should be the scopes in which the directory's own name is counted, and then its own.
 * 3. A directory for which that does not hold is in TABLE_RECOUNTS. Its names pass to the new realm
 *    in the order of a listing, which may put its subdirectories there.
 * 4. Each has the ticket of the operation that caused it. The latest go first, so an operation can
 *    finish a small tree itself, however much else is waiting. */
#pragma once

#include "master/store/entries.h"

struct realm {
    const uint64_t *scopes;
    size_t count;
};

bool realm_has(struct realm realm, uint64_t scope);
bool realm_equals(struct realm left, struct realm right);

/* `hint` is as `link_hint`. */
struct realm realms_of_name(struct txn *txn, uint64_t directory, uint32_t hint,
                            struct arena *arena);

/* A file's names in one directory are in at most two realms. */
struct realm_parts {
    struct {
        struct realm realm;
        uint64_t names;
    } of[2];
};

struct realm_parts realms_of_names(struct txn *txn, const struct inode_row *file,
                                   const struct parent_walk *walk, struct arena *arena);

/* As in 2. */
struct realm realms_wanted(struct txn *txn, const struct inode_row *directory, struct arena *arena);
/* Once a directory has a new name, or other scopes of its own. */
void realms_follow(struct txn *txn, const struct inode_row *directory);
/* Once it has been removed. Also drops the limits of its owners, in steps. */
void realms_forget(struct txn *txn, uint64_t directory, const struct quota_row *quota);

uint64_t realms_ticket(struct txn *txn); /* of the current operation */
/* Recounts about so many names: with `own`, only for this operation. True if none is left. */
bool realms_recount(struct txn *txn, size_t names, bool own);
/* Whether anything is left of this ticket or an earlier one. */
bool realms_are_recounting(struct txn *txn, uint64_t ticket);

/* In TABLE_RECOUNTS. In place of a directory it may have a scope, whose limits are to go. */
#define RECOUNT_KEY(ticket, directory) KEY(UINT64_MAX - (ticket), directory)
