/* What the number of an account says about itself. common/messages/credit.def has their use.
 *
 *   0            the cluster's room
 *   up to 2^42   the quota of the directory with that number
 *   bit 62       one owner's quota. Bits 33 to 61 tell the directories that have such quotas apart,
 *                bit 32 says that the owner is a group, and the rest is the uid or gid.
 *
 * A *scope* is an account with the uid or gid left out. An inode has one account in each scope that
 * it is under. */
#pragma once

#include "common/wire/messages.h"

#define ACCOUNT_OWNER (UINT64_C(1) << 62)
#define ACCOUNT_SCOPE_STEP (UINT64_C(1) << 33)
#define ACCOUNT_GROUP (UINT64_C(1) << 32)
/* In place of a uid or gid: the limits of all who have none of their own. */
#define OWNER_DEFAULT UINT32_MAX
/* In attr.quota: some of the inode's accounts depend on its owner. */
#define QUOTA_BY_OWNER ACCOUNT_OWNER

static inline bool account_is_owners(uint64_t account)
{
    return account & ACCOUNT_OWNER;
}

static inline uint64_t account_scope(uint64_t account)
{
    return account_is_owners(account) ? account & ~(uint64_t)UINT32_MAX : account;
}

/* The inode's account in the scope of this one. */
static inline uint64_t account_for(uint64_t account, uint32_t uid, uint32_t gid)
{
    if (!account_is_owners(account))
        return account;
    return account_scope(account) | (account & ACCOUNT_GROUP ? gid : uid);
}
