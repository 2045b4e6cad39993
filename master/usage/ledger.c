#include "master/usage/ledger.h"

#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "master/usage/accounts.h"
#include "master/usage/credits.h"
#include "master/usage/spread.h"
#include "master/usage/usage.h"

static void post(struct txn *txn, uint64_t account, struct usage_row change, bool unjudged)
{
    GArray *postings = store_effects(txn)->postings;
    if (usage_is_nothing(&change))
        return;
    for (guint i = postings->len; i-- > 0;) {
        struct posting *posting = &g_array_index(postings, struct posting, i);
        if (posting->account == account && posting->unjudged == unjudged) {
            usage_add(&posting->change, &change);
            return;
        }
    }
    g_array_append_vals(postings, &(struct posting){account, change, unjudged}, 1);
}

void ledger_book(struct txn *txn, const struct posting *posting)
{
    struct usage_row row;
    if (usage_is_nothing(&posting->change))
        return;
    store_get(txn, TABLE_LEDGER, KEY(posting->account), NULL, &row);
    usage_add(&row, &posting->change);
    if (usage_is_nothing(&row))
        store_delete(txn, TABLE_LEDGER, KEY(posting->account));
    else
        store_put(txn, TABLE_LEDGER, KEY(posting->account), &row);
}

/* `sign` is 1 or -1, modulo 2^64. */
static struct usage_row whole_inode(const struct attr *inode, uint64_t sign)
{
    return S_ISDIR(inode->mode) ? (struct usage_row){.directories = sign}
                                : (struct usage_row){sign * attr_used_bytes(inode), .files = sign};
}

static bool has_several_names(const struct attr *inode)
{
    return !S_ISDIR(inode->mode) && inode->nlink > 1;
}

/* Both give an array that can grow. */

static struct name_counts counts_of_one(struct realm realm, struct arena *arena)
{
    struct name_counts counts = {0};
    for (size_t i = 0; i < realm.count; i++)
        *ARENA_PUSH(arena, counts.scopes) = (struct name_count){realm.scopes[i], 1};
    return counts;
}

static struct name_counts stored_counts(struct txn *txn, uint64_t ino, struct arena *arena)
{
    struct name_counts stored, counts = {0};
    store_get(txn, TABLE_NAME_COUNTS, KEY(ino), arena, &stored);
    for (size_t i = 0; i < stored.scopes_count; i++)
        *ARENA_PUSH(arena, counts.scopes) = stored.scopes[i];
    return counts;
}

static struct name_counts counts_of_own_name(struct txn *txn, const struct inode_row *inode,
                                             struct arena *arena)
{
    return counts_of_one(realms_of_name(txn, inode->link_parent, inode->link_hint, arena), arena);
}

struct name_counts ledger_counts(struct txn *txn, const struct inode_row *inode,
                                 struct arena *arena)
{
    return has_several_names(&inode->attr) ? stored_counts(txn, inode->attr.ino, arena)
                                           : counts_of_own_name(txn, inode, arena);
}

static void save_counts(struct txn *txn, uint64_t ino, const struct name_counts *counts)
{
    if (counts->scopes_count > 0)
        store_put(txn, TABLE_NAME_COUNTS, KEY(ino), counts);
    else
        store_delete(txn, TABLE_NAME_COUNTS, KEY(ino));
}

/* One name on its way into scopes and out of others. */
struct passage {
    struct txn *txn;
    struct arena *arena;
    const struct attr *inode;
    uint64_t directory;
    struct name_counts counts;
};

static void count_name(struct passage *passage, uint64_t scope, uint64_t sign)
{
    const struct attr *inode = passage->inode;
    struct name_counts *counts = &passage->counts;
    size_t i = 0;
    while (i < counts->scopes_count && counts->scopes[i].scope != scope)
        i++;
    bool first = i == counts->scopes_count;
    if (first)
        *ARENA_PUSH(passage->arena, counts->scopes) = (struct name_count){.scope = scope};
    bool last = (counts->scopes[i].names += sign) == 0;
    if (last)
        counts->scopes[i] = counts->scopes[--counts->scopes_count];

    struct usage_row change = first || last ? whole_inode(inode, sign) : (struct usage_row){0};
    if (!account_is_owners(scope)) {
        if (S_ISDIR(inode->mode))
            return;
        change.bytes -= sign * spread_charged(passage->txn, inode, passage->directory);
        change.files -= sign;
    }
    post(passage->txn, account_for(scope, inode->uid, inode->gid), change, false);
}

static void pass(struct passage *passage, struct realm from, struct realm to)
{
    for (size_t i = 0; i < from.count; i++)
        if (!realm_has(to, from.scopes[i]))
            count_name(passage, from.scopes[i], UINT64_MAX);
    for (size_t i = 0; i < to.count; i++)
        if (!realm_has(from, to.scopes[i]))
            count_name(passage, to.scopes[i], 1);
}

void ledger_move_name(struct txn *txn, const struct inode_row *inode, uint64_t directory,
                      struct realm from, struct realm to)
{
    SCOPED_ARENA(arena);
    const struct attr *attr = &inode->attr;
    bool several = has_several_names(attr);
    struct passage passage = {txn, &arena, attr, directory,
                              several ? stored_counts(txn, attr->ino, &arena)
                                      : counts_of_one(from, &arena)};
    pass(&passage, from, to);
    if (several)
        save_counts(txn, attr->ino, &passage.counts);
}

void ledger_note_name(struct txn *txn, const struct inode_row *inode, uint64_t directory,
                      const char *name, int sign)
{
    if (store_count(txn, TABLE_REALMS) == 0)
        return;
    SCOPED_ARENA(arena);
    const struct attr *attr = &inode->attr;
    const struct realm realm = realms_of_name(txn, directory, entries_hint(txn, name), &arena);
    const struct realm none = {0}, from = sign > 0 ? none : realm, to = sign > 0 ? realm : none;
    if (!has_several_names(attr) || attr->nlink > 2) {
        ledger_move_name(txn, inode, directory, from, to);
        return;
    }
    /* With its second name it gains its row of counts, and loses it. */
    struct passage passage = {txn, &arena, attr, directory,
                              sign > 0 ? counts_of_own_name(txn, inode, &arena)
                                       : stored_counts(txn, attr->ino, &arena)};
    pass(&passage, from, to);
    save_counts(txn, attr->ino, sign > 0 ? &passage.counts : &(struct name_counts){0});
}

/* A file that has left a scope is counted there until the recount reaches it. Its writer has no
 * credit in that account, and must not be refused for it. */
static bool has_left(struct txn *txn, const struct inode_row *inode, uint64_t account)
{
    return store_count(txn, TABLE_RECOUNTS) > 0 && !credits_cover(txn, inode, account);
}

void ledger_note_revision(struct txn *txn, const struct revision *revision, bool spread)
{
    if (store_count(txn, TABLE_REALMS) == 0)
        return;
    SCOPED_ARENA(arena);
    const struct attr *before = &revision->before, *after = &revision->after.attr;
    const struct name_counts counts = ledger_counts(txn, &revision->after, &arena);
    uint64_t growth = attr_used_bytes(after) - attr_used_bytes(before);
    for (size_t i = 0; i < counts.scopes_count; i++) {
        uint64_t scope = counts.scopes[i].scope;
        if (!account_is_owners(scope)) {
            uint64_t charged = spread ? 0 : counts.scopes[i].names * growth;
            post(txn, scope, (struct usage_row){.bytes = growth - charged}, false);
            continue;
        }
        uint64_t account = account_for(scope, after->uid, after->gid);
        bool unjudged = has_left(txn, &revision->after, account);
        post(txn, account_for(scope, before->uid, before->gid), whole_inode(before, UINT64_MAX),
             unjudged);
        post(txn, account, whole_inode(after, 1), unjudged);
    }
}

void ledger_note_spread(struct txn *txn, const struct inode_row *file,
                        const struct parent_walk *walk, uint64_t bytes)
{
    SCOPED_ARENA(arena);
    const struct realm_parts parts = realms_of_names(txn, file, walk, &arena);
    for (size_t part = 0; part < G_N_ELEMENTS(parts.of); part++) {
        const struct realm realm = parts.of[part].realm;
        for (size_t i = 0; i < realm.count; i++)
            if (!account_is_owners(realm.scopes[i]))
                post(txn, realm.scopes[i],
                     (struct usage_row){.bytes = -(parts.of[part].names * bytes)}, false);
    }
}
