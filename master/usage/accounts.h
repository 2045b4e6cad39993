/* Quotas as accounts: which of them an inode is under, their limits, and what counts against those.
 * common/wire/accounts.h has their numbers.
 *
 * 1. A directory's own account has its total (usage.h) plus its row in the ledger, which takes off
 *    the further names of a file. An owner's account has only its row in the ledger.
 * 2. An owner's limits are its row in TABLE_LIMITS, or else the default's. Root has no default.
 * 3. What snapshots and the trash hold beyond an account's cap comes off its limit of bytes. Only
 *    accounts with a cap have a row in TABLE_HELD, which is seconds old. */
#pragma once

#include "common/wire/accounts.h"
#include "master/store/store.h"

#define NO_CEILING UINT64_MAX

struct scope {
    uint64_t number, directory;
    bool on_credit; /* a write pays in its account */
};

struct scopes {
    struct scope *items;
    size_t items_count;
};

/* Those on and above the directory, the nearest first. `directory` may be 0, for none. */
struct scopes accounts_over(struct txn *txn, uint64_t directory, struct arena *arena);
bool accounts_include(const struct scopes *scopes, uint64_t number);

struct quota_limits accounts_limits_in(const struct quota_row *quota);
bool accounts_any_limit(const struct quota_limits *limits);

struct standing {
    uint64_t directory; /* 0 if no limits apply */
    struct quota_limits limits;
    bool by_default;
    uint64_t bytes, files; /* that count; directories are files */
    uint64_t held;
    uint64_t ceiling; /* that `bytes` may reach, or NO_CEILING */
};

struct standing accounts_standing(struct txn *txn, uint64_t account);
uint64_t accounts_room(const struct standing *standing); /* with credit counted as free */
bool accounts_past_soft_limit(const struct standing *standing);

/* The directory of an owners' scope, or 0 if no limits are set in it any more. */
uint64_t accounts_directory(struct txn *txn, uint64_t scope);
/* The first account from this number on that has limits or usage, or 0. */
uint64_t accounts_next(struct txn *txn, uint64_t from);
/* "/home", or "user 1000 in /home". */
const char *accounts_name(struct txn *txn, uint64_t account, struct arena *arena);

/* -EDQUOT, in words that name the limit. */
int accounts_refuse(struct txn *txn, uint64_t account, bool bytes, struct error *error);
/* After an operation has added `net` to the account: notes whether that cramps it. With `enforce`,
 * -EDQUOT if it is more than the credit spent, and passes a limit with all credit counted. */
int accounts_judge(struct txn *txn, uint64_t account, const struct usage_row *net, bool enforce,
                   struct error *error);
/* An overwrite adds nothing but history, so it fails without credit where that has left no room. */
int accounts_check_overwrite(struct txn *txn, const struct inode_row *file, struct error *error);
/* The same for a file that comes to the directory `to`, where it may replace another. `from` is 0
 * if it had no name. */
int accounts_check_arrival(struct txn *txn, const struct attr *file, uint64_t from, uint64_t to,
                           struct error *error);

/* Whether a quota on or above the inode is so near that a mount's queue of changes could pass it.
 * The bytes of a mount that writes `on_credit` never can, and such a mount queues nothing that
 * would count for another owner than the inode's. */
bool accounts_are_cramped(struct txn *txn, const struct inode_row *inode, bool on_credit);
