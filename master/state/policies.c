#include "master/state/policies.h"

#include <string.h>
#include <sys/stat.h>

#include "common/auth/warrant.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/policy.h"
#include "master/state/apply.h"
#include "master/state/trash.h"
#include "master/store/ancestors.h"
#include "master/store/chunks.h"
#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/store/policy_rows.h"

enum {
    SWEEP_ROWS_MAX = 256, /* that one operation reads; it may have to recall as many leases */
};

static bool has_rules(struct txn *txn, uint64_t ino)
{
    return store_get(txn, TABLE_RULES, KEY(ino), NULL, NULL);
}

static bool has_a_say(struct txn *txn, const struct warrant *warrant,
                      const struct inode_row *directory)
{
    (void)warrant;
    return directory->attr.policy_own || has_rules(txn, directory->attr.ino);
}

uint64_t policies_walk_rules(struct txn *txn, const struct attr *directory, rule_visitor visit,
                             void *context)
{
    SCOPED_ARENA(arena);
    struct inode_row at = {.attr = *directory};
    for (uint64_t steps = store_header(txn)->inodes; steps > 0; steps--) {
        struct rules_row row;
        store_get(txn, TABLE_RULES, KEY(at.attr.ino), &arena, &row);
        for (size_t i = 0; i < row.rules_count; i++)
            if (visit(context, at.attr.ino, &row.rules[i]))
                return at.attr.ino;
        if (at.attr.policy_own)
            return at.attr.ino;
        if (at.attr.ino == ROOT_INO ||
            !ancestors_find(txn, at.attr.parent, &(struct ancestor_query){.test = has_a_say},
                            &arena, &at))
            break;
    }
    return 0;
}

struct match {
    const char *name;
    uint32_t policy;
};

static bool try_rule(void *context, uint64_t directory, const struct policy_rule *rule)
{
    (void)directory;
    struct match *match = context;
    if (!match->name || !policy_pattern_matches(rule->pattern, match->name))
        return false;
    match->policy = rule->policy;
    return true;
}

void policies_match_rules(struct txn *txn, const struct attr *directory, const char *name,
                          struct attr *inode)
{
    if (!directory->policy_rules || !S_ISREG(inode->mode))
        return;
    struct match match = {name, directory->policy};
    policies_walk_rules(txn, directory, try_rule, &match);
    inode->policy = match.policy;
}

uint32_t policies_find_present(struct txn *txn, const struct inode_row *inode, const char *pattern)
{
    SCOPED_ARENA(arena);
    struct rules_row row;
    store_get(txn, TABLE_RULES, KEY(inode->attr.ino), &arena, &row);
    for (size_t i = 0; i < row.rules_count; i++)
        if (strcmp(row.rules[i].pattern, pattern) == 0)
            return row.rules[i].policy;
    struct inode_row above;
    if (inode->attr.policy_own || !inodes_peek(txn, inode->link_parent, &arena, &above))
        return inode->attr.policy;
    struct match match = {S_ISREG(inode->attr.mode) ? entries_name(txn, inode, &arena) : NULL,
                          UINT32_MAX};
    uint64_t origin = policies_walk_rules(txn, &above.attr, try_rule, &match);
    if (match.policy != UINT32_MAX)
        return match.policy;
    return origin && inodes_peek(txn, origin, &arena, &above) ? above.attr.policy : POLICY_DEFAULT;
}

static void start_sweep(struct txn *txn, const struct attr *inode)
{
    if (S_ISDIR(inode->mode) ? inode->size > 0 : inode->allocated > 0)
        store_put(txn, TABLE_SWEEPS, KEY(inode->ino), &(struct sweep_row){0});
}

/* True if that has changed the inode. */
static bool inherit(struct txn *txn, const struct attr *directory, const char *name,
                    struct attr *inode)
{
    if (inode->policy_own || !(S_ISREG(inode->mode) || S_ISDIR(inode->mode)))
        return false;
    const struct attr before = *inode;
    inode->policy = directory->policy;
    policies_match_rules(txn, directory, name, inode);
    if (S_ISDIR(inode->mode))
        inode->policy_rules =
            directory->policy_rules || (before.policy_rules && has_rules(txn, inode->ino));
    bool changed = inode->policy != before.policy || inode->policy_rules != before.policy_rules;
    /* The rules above may be others than before. */
    if (changed || inode->policy_rules)
        start_sweep(txn, inode);
    return changed;
}

void policies_follow_name(struct txn *txn, const struct attr *directory, const char *name,
                          struct attr *inode)
{
    inherit(txn, directory, name, inode);
}

void policies_copy_rules(struct txn *txn, const struct attr *model, const struct attr *directory)
{
    SCOPED_ARENA(arena);
    struct rules_row row;
    if (model->policy_rules && store_get(txn, TABLE_RULES, KEY(model->ino), &arena, &row))
        store_put(txn, TABLE_RULES, KEY(directory->ino), &row);
}

bool policies_of_owner(struct txn *txn, uint64_t ino, uint32_t *policy)
{
    SCOPED_ARENA(arena);
    struct inode_row inode;
    if (!ino_is_live(ino) || !inodes_peek(txn, ino, &arena, &inode))
        return false;
    *policy = inode.attr.policy;
    return true;
}

bool policies_note_use(struct chunk_row *row, uint32_t policy)
{
    /* A review that is under way has not seen this use, whatever its policy. */
    if (row->policy == policy && row->doubts == 0 && !row->mixed)
        return false;
    row->doubts++;
    return true;
}

void policies_note_chunk(struct txn *txn, uint64_t chunk, uint32_t policy)
{
    SCOPED_ARENA(arena);
    struct chunk_row row;
    if (chunks_get(txn, chunk, &arena, &row) && policies_note_use(&row, policy))
        chunks_put(txn, chunk, &row);
}

static int set_rule(struct apply *apply, const struct attr *directory,
                    const struct op_set_policy *op)
{
    if (!S_ISDIR(directory->mode))
        return error_set(apply->error, -ENOTDIR, "only a directory can have a rule");
    struct rules_row old, row = {0};
    bool replaced = false;
    store_get(apply->txn, TABLE_RULES, KEY(op->ino), apply->arena, &old);
    if (op->own)
        *ARENA_PUSH(apply->arena, row.rules) = (struct policy_rule){op->pattern, op->policy};
    for (size_t i = 0; i < old.rules_count; i++) {
        if (strcmp(old.rules[i].pattern, op->pattern) == 0)
            replaced = true;
        else
            *ARENA_PUSH(apply->arena, row.rules) = old.rules[i];
    }
    if (!op->own && !replaced)
        return error_set(apply->error, -ENOENT, "the directory has no rule for \"%s\"",
                         op->pattern);
    if (row.rules_count > POLICY_RULES_MAX)
        return error_set(apply->error, -E2BIG, "a directory has at most %d rules",
                         POLICY_RULES_MAX);
    if (row.rules_count > 0)
        store_put(apply->txn, TABLE_RULES, KEY(op->ino), &row);
    else
        store_delete(apply->txn, TABLE_RULES, KEY(op->ino));
    return 0;
}

/* Rows stay for ever, so confined tokens must leave some for the administrator. */
static int add_rows(struct apply *apply, struct op_set_policy *op)
{
    uint32_t most = warrant_confines(apply->warrant) ? POLICY_ROWS_MAX / 2 : POLICY_ROWS_MAX;
    struct policy_row row = op->row ? *op->row : (struct policy_row){0};
    int code =
        op->cold_row ? policy_rows_add(apply->txn, op->cold_row, most, &row.cold, apply->error) : 0;
    return code ? code : policy_rows_add(apply->txn, &row, most, &op->policy, apply->error);
}

int apply_set_policy(struct apply *apply, const struct op_set_policy *op)
{
    struct txn *txn = apply->txn;
    struct inode_row inode, directory = {0};
    struct attr *attr = &inode.attr;
    int code = inodes_get(txn, op->ino, apply->arena, &inode, apply->error);
    if (code < 0)
        return code;
    if (op->trash)
        return trash_set_time(apply, &inode, op->trash);
    if (!S_ISREG(attr->mode) && !S_ISDIR(attr->mode))
        return error_set(apply->error, -EINVAL, "only files and directories have a policy");
    struct op_set_policy numbered = *op;
    if ((code = add_rows(apply, &numbered)) < 0)
        return code;
    numbered.own |= numbered.policy != POLICY_DEFAULT;
    if (op->pattern && *op->pattern) {
        code = set_rule(apply, attr, &numbered);
    } else {
        attr->policy = numbered.policy;
        attr->policy_own = numbered.own;
    }
    if (code < 0)
        return code;
    attr->policy_rules = has_rules(txn, op->ino);
    inodes_peek(txn, inode.link_parent, apply->arena, &directory); /* above the root: the default */
    const char *name = S_ISREG(attr->mode) ? entries_name(txn, &inode, apply->arena) : NULL;
    inherit(txn, &directory.attr, name ? name : "", attr);
    start_sweep(txn, attr);
    inodes_put(txn, &inode, INODE_CHANGED);
    return 0;
}

/* Both return false if the budget ran out first. */

static bool sweep_file(struct txn *txn, const struct attr *file, uint64_t *from, size_t *budget)
{
    struct extent_walk walk;
    for (extents_of_file(&walk, txn, file->ino, *from); extents_next(&walk); --*budget) {
        if (*budget == 0)
            return false;
        policies_note_chunk(txn, walk.extent.chunk, file->policy);
        *from = walk.extent.offset + walk.extent.length;
    }
    return true;
}

static bool sweep_directory(struct apply *apply, const struct attr *directory, uint64_t *from,
                            size_t *budget)
{
    struct scan scan;
    struct entry entry;
    uint64_t cookie = 0;
    entries_start(&scan, apply->txn, directory->ino, *from);
    while (entries_next(&scan, &entry, &cookie)) {
        if (*budget == 0 && cookie != *from)
            return false;
        *budget -= *budget > 0;
        *from = cookie;
        struct inode_row child;
        if (inodes_peek(apply->txn, entry.ino, apply->arena, &child) &&
            inherit(apply->txn, directory, entry.name, &child.attr))
            inodes_put(apply->txn, &child, INODE_CHANGED);
    }
    return true;
}

/* Newer inodes come first. They tend to lie deeper, which keeps the table short. */
int apply_sweep_policies(struct apply *apply, const struct nothing *op)
{
    (void)op;
    struct txn *txn = apply->txn;
    for (size_t budget = SWEEP_ROWS_MAX; budget > 0; budget -= budget > 0) {
        struct scan scan;
        struct sweep_row sweep;
        struct inode_row inode;
        scan_start_before(&scan, txn, TABLE_SWEEPS, KEY(UINT64_MAX), 0);
        if (!scan_next(&scan))
            break;
        scan_row(&scan, NULL, &sweep);
        uint64_t ino = key_number(&scan.key, 0);
        bool done = inodes_get(txn, ino, apply->arena, &inode, NULL) < 0;
        if (!done && S_ISDIR(inode.attr.mode))
            done = sweep_directory(apply, &inode.attr, &sweep.from, &budget);
        else if (!done)
            done = sweep_file(txn, &inode.attr, &sweep.from, &budget);
        if (done)
            store_delete(txn, TABLE_SWEEPS, KEY(ino));
        else
            store_put(txn, TABLE_SWEEPS, KEY(ino), &sweep);
    }
    return 0;
}
