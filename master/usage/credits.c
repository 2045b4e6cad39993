#include "master/usage/credits.h"

#include <sys/stat.h>

#include "master/usage/accounts.h"
#include "master/usage/ledger.h"
#include "master/usage/spread.h"

bool credits_are_used_by(struct txn *txn, uint64_t session)
{
    SCOPED_ARENA(arena);
    struct session_row row;
    return store_get(txn, TABLE_SESSIONS, KEY(session), &arena, &row) && row.credit;
}

uint64_t credits_held(struct txn *txn, uint64_t account, uint64_t session)
{
    struct credit_row row;
    store_get(txn, TABLE_CREDITS, KEY(account, session), NULL, &row);
    return row.bytes;
}

uint64_t credits_promised(struct txn *txn, uint64_t account)
{
    uint64_t sum = 0;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_CREDITS, KEY(account), 1); scan_next(&scan);) {
        struct credit_row row;
        scan_row(&scan, NULL, &row);
        sum += row.bytes;
    }
    return sum;
}

void credits_set(struct txn *txn, uint64_t account, uint64_t session, uint64_t bytes)
{
    if (bytes == 0)
        store_delete(txn, TABLE_CREDITS, KEY(account, session));
    else
        store_put(txn, TABLE_CREDITS, KEY(account, session), &(struct credit_row){bytes});
}

void credits_drop_of_session(struct txn *txn, uint64_t session)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_CREDITS, NULL, 0); scan_next(&scan);) {
        uint64_t account = key_number(&scan.key, 0);
        credits_set(txn, account, session, 0);
        scan_start(&scan, txn, TABLE_CREDITS, KEY(account + 1), 0);
    }
}

void credits_spend(struct txn *txn, uint64_t session, const struct credit *wanted)
{
    uint64_t held = credits_held(txn, wanted->account, session);
    const struct credit taken = {wanted->account, MIN(held, wanted->bytes)};
    if (taken.bytes == 0)
        return;
    credits_set(txn, taken.account, session, held - taken.bytes);
    g_array_append_val(store_effects(txn)->spent, taken);
}

uint64_t credits_spent(struct txn *txn, uint64_t account)
{
    const GArray *spent = store_effects(txn)->spent;
    uint64_t sum = 0;
    for (guint i = 0; i < spent->len; i++)
        if (g_array_index(spent, struct credit, i).account == account)
            sum += g_array_index(spent, struct credit, i).bytes;
    return sum;
}

void credits_note_conflict(struct txn *txn, uint64_t account, bool redraw)
{
    GArray *conflicts = store_effects(txn)->conflicts;
    for (guint i = 0; i < conflicts->len; i++) {
        const struct credit_conflict *noted = &g_array_index(conflicts, struct credit_conflict, i);
        if (noted->account == account && noted->redraw == redraw)
            return;
    }
    g_array_append_vals(conflicts, &(struct credit_conflict){account, redraw}, 1);
}

uint64_t credits_nearest_account(struct txn *txn, uint64_t directory)
{
    SCOPED_ARENA(arena);
    const struct scopes over = accounts_over(txn, directory, &arena);
    for (size_t i = 0; i < over.items_count; i++)
        if (over.items[i].on_credit && !account_is_owners(over.items[i].number))
            return over.items[i].number;
    return ACCOUNT_CLUSTER;
}

uint64_t credits_quota_in(struct txn *txn, uint64_t directory)
{
    SCOPED_ARENA(arena);
    const struct scopes over = accounts_over(txn, directory, &arena);
    uint64_t nearest = 0, by_owner = 0;
    for (size_t i = 0; i < over.items_count; i++) {
        nearest = nearest == 0 && over.items[i].on_credit ? over.items[i].directory : nearest;
        by_owner |= account_is_owners(over.items[i].number) ? QUOTA_BY_OWNER : 0;
    }
    return nearest | by_owner;
}

/* The directory whose quotas are the inode's. 0 if it has no name, or several. */
static uint64_t home_of(const struct inode_row *inode)
{
    if (inode->attr.nlink == 0)
        return 0;
    if (S_ISDIR(inode->attr.mode))
        return inode->attr.ino;
    return inode->attr.nlink == 1 ? inode->link_parent : 0;
}

static bool has_several_names(const struct attr *attr)
{
    return !S_ISDIR(attr->mode) && attr->nlink > 1;
}

static uint64_t quota_of_several_names(struct txn *txn, uint64_t ino)
{
    return ino | (store_count(txn, TABLE_LIMITS) > 0 ? QUOTA_BY_OWNER : 0);
}

static bool lists(const struct credit_grant *grant, uint64_t account)
{
    for (size_t i = 0; i < grant->accounts_count; i++)
        if (grant->accounts[i].account == account)
            return true;
    return false;
}

static void list_scope(struct credit_grant *grant, uint64_t scope, struct arena *arena)
{
    uint64_t account = account_for(scope, grant->uid, grant->gid);
    if (!lists(grant, account))
        *ARENA_PUSH(arena, grant->accounts) = (struct account_grant){.account = account};
}

static void list_over(struct txn *txn, uint64_t directory, struct arena *arena,
                      struct credit_grant *grant)
{
    const struct scopes over = accounts_over(txn, directory, arena);
    for (size_t i = 0; i < over.items_count; i++)
        if (over.items[i].on_credit)
            list_scope(grant, over.items[i].number, arena);
}

/* The ledger may be behind the tree, so it is asked only for what would take too long to walk. */
static void list_over_names(struct txn *txn, const struct inode_row *file, struct arena *arena,
                            struct credit_grant *grant)
{
    if (file->attr.nlink <= FEW_NAMES) {
        struct parent_walk walk;
        for (entries_start_parents(&walk, txn, file, 0); entries_next_parent(&walk);)
            list_over(txn, walk.directory, arena, grant);
        return;
    }
    list_over(txn, file->link_parent, arena, grant);
    const struct name_counts counts = ledger_counts(txn, file, arena);
    for (size_t i = 0; i < counts.scopes_count; i++) {
        uint64_t scope = counts.scopes[i].scope;
        if (account_is_owners(scope) || credits_nearest_account(txn, scope) == scope)
            list_scope(grant, scope, arena);
    }
}

void credits_list_accounts(struct txn *txn, const struct inode_row *inode, struct arena *arena,
                           struct credit_grant *grant)
{
    *ARENA_PUSH(arena, grant->accounts) = (struct account_grant){.account = ACCOUNT_CLUSTER};
    if (store_count(txn, TABLE_QUOTAS) == 0)
        return;
    grant->uid = inode->attr.uid;
    grant->gid = inode->attr.gid;
    if (has_several_names(&inode->attr)) {
        grant->quota = quota_of_several_names(txn, inode->attr.ino);
        list_over_names(txn, inode, arena, grant);
        return;
    }
    grant->directory = home_of(inode);
    grant->quota = credits_quota_in(txn, grant->directory);
    list_over(txn, grant->directory, arena, grant);
}

bool credits_cover(struct txn *txn, const struct inode_row *inode, uint64_t account)
{
    SCOPED_ARENA(arena);
    struct credit_grant under = {0};
    credits_list_accounts(txn, inode, &arena, &under);
    return lists(&under, account);
}

void credits_note_new_owner(struct txn *txn, const struct revision *revision)
{
    SCOPED_ARENA(arena);
    const struct attr *before = &revision->before, *after = &revision->after.attr;
    struct credit_grant under = {0};
    if (S_ISREG(after->mode) && (before->uid != after->uid || before->gid != after->gid))
        credits_list_accounts(txn, &revision->after, &arena, &under);
    for (size_t i = 0; i < under.accounts_count; i++) {
        uint64_t left = account_for(under.accounts[i].account, before->uid, before->gid);
        if (left != under.accounts[i].account)
            credits_note_conflict(txn, left, true);
    }
}

void credits_show_quota(struct txn *txn, const struct inode_row *inode, struct quota_memo *memo,
                        struct attr *shown)
{
    if (store_count(txn, TABLE_QUOTAS) == 0)
        return;
    uint64_t home = home_of(inode);
    if (home != memo->directory)
        *memo = (struct quota_memo){home, credits_quota_in(txn, home)};
    shown->quota = has_several_names(shown) ? quota_of_several_names(txn, shown->ino) : memo->quota;
    /* An operation's result shows the position that its record is about to get. */
    shown->quota_as_of = store_header(txn)->position + (store_effects(txn) ? 1 : 0);
}
