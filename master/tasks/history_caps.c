#include "master/tasks/history_caps.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/base/order.h"
#include "common/env/clock.h"
#include "master/tasks/trash_queue.h"
#include "master/usage/accounts.h"
#include "master/usage/held.h"

enum {
    ROWS_A_STEP = 2048,
    ACCOUNTS_A_STEP = 256,
    REST = 10, /* times as long as a count took */
    LEAST_REST_MS = 500,
};

struct tally {
    uint64_t account, cap;
    uint64_t snapshots, trash; /* so far in this count */
    uint64_t owed;             /* of the trash, by the count before */
    uint64_t stored;
};

struct history_caps {
    const struct task_context *context;
    GTree *tallies; /* by account */
    bool counting;
    struct held_mark mark;
    uint64_t position; /* of the log when the latest count began; 0 to count again in any case */
    uint64_t began_ms, due_ms;
};

struct history_caps *history_caps_new(const struct task_context *context)
{
    struct history_caps *caps = g_new0(struct history_caps, 1);
    caps->context = context;
    caps->tallies = g_tree_new_full(order_ids_in_tree, NULL, NULL, g_free);
    return caps;
}

void history_caps_free(struct history_caps *caps)
{
    g_tree_destroy(caps->tallies);
    g_free(caps);
}

static struct tally *tally_of(struct history_caps *caps, uint64_t account)
{
    struct tally *tally = g_tree_lookup(caps->tallies, &account);
    if (!tally) {
        tally = g_memdup2(&(struct tally){.account = account}, sizeof *tally);
        g_tree_insert(caps->tallies, &tally->account, tally);
    }
    return tally;
}

static bool has_any_cap(struct txn *txn)
{
    struct scan scan;
    struct quota_row quota = {0};
    struct limits_row row = {0};
    for (scan_start(&scan, txn, TABLE_QUOTAS, NULL, 0); quota.history == 0 && scan_next(&scan);)
        scan_row(&scan, NULL, &quota);
    for (scan_start(&scan, txn, TABLE_LIMITS, NULL, 0);
         row.limits.history == 0 && scan_next(&scan);)
        scan_row(&scan, NULL, &row);
    return quota.history != 0 || row.limits.history != 0;
}

static void begin_count(struct history_caps *caps, struct txn *txn)
{
    caps->counting = true;
    caps->began_ms = clock_ms();
    caps->position = store_header(txn)->position;
    caps->mark = (struct held_mark){.done = !has_any_cap(txn)};
    for (GTreeNode *at = g_tree_node_first(caps->tallies); at; at = g_tree_node_next(at)) {
        struct tally *tally = g_tree_node_value(at);
        *tally = (struct tally){tally->account, .owed = tally->owed};
    }
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_HELD, NULL, 0); scan_next(&scan);) {
        struct held_row row;
        scan_row(&scan, NULL, &row);
        tally_of(caps, key_number(&scan.key, 0))->stored = row.bytes;
    }
}

/* True if it is an item of the trash that must go. */
static bool count_part(struct history_caps *caps, struct txn *txn, const struct held_part *part)
{
    SCOPED_ARENA(arena);
    const struct scopes over = accounts_over(txn, part->directory, &arena);
    struct tally **tallies = NULL;
    size_t tallies_count = 0;
    bool goes = false;
    for (size_t i = 0; i < over.items_count; i++) {
        uint64_t account = account_for(over.items[i].number, part->uid, part->gid);
        uint64_t cap = accounts_standing(txn, account).limits.history;
        if (cap == 0)
            continue;
        struct tally *tally = *ARENA_PUSH(&arena, tallies) = tally_of(caps, account);
        tally->cap = cap;
        goes |= part->item != 0 && tally->owed > 0;
    }
    for (size_t i = 0; i < tallies_count; i++)
        if (goes)
            tallies[i]->owed -= MIN(part->bytes, tallies[i]->owed);
        else
            *(part->item != 0 ? &tallies[i]->trash : &tallies[i]->snapshots) += part->bytes;
    return goes;
}

/* The trash that is about to go keeps nobody from writing. */
static uint64_t held_by(const struct tally *tally)
{
    return MAX(tally->snapshots, MIN(tally->snapshots + tally->trash, tally->cap));
}

/* True once all figures are stored. */
static bool store_figures(struct history_caps *caps)
{
    SCOPED_ARENA(arena);
    struct op_set_held op = {0};
    GTreeNode *at = g_tree_node_first(caps->tallies);
    for (; at && op.accounts_count < ACCOUNTS_A_STEP; at = g_tree_node_next(at)) {
        struct tally *tally = g_tree_node_value(at);
        if (held_by(tally) != tally->stored)
            *ARENA_PUSH(&arena, op.accounts) = (struct credit){tally->account, held_by(tally)};
        tally->stored = held_by(tally);
    }
    if (op.accounts_count > 0 &&
        committer_apply(caps->context->committer, &(struct op){.set_held = &op}, &arena, NULL,
                        NULL) < 0)
        caps->position = 0;
    return !at;
}

static void end_count(struct history_caps *caps)
{
    caps->counting = false;
    caps->due_ms = clock_ms() + MAX((clock_ms() - caps->began_ms) * REST, LEAST_REST_MS);
    GTree *counted = caps->tallies;
    caps->tallies = g_tree_new_full(order_ids_in_tree, NULL, NULL, g_free);
    for (GTreeNode *at = g_tree_node_first(counted); at; at = g_tree_node_next(at)) {
        const struct tally *tally = g_tree_node_value(at);
        uint64_t owed = tally->snapshots + tally->trash - held_by(tally);
        if (owed == 0)
            continue;
        tally_of(caps, tally->account)->owed = owed;
        caps->position = 0;
    }
    g_tree_destroy(counted);
}

bool history_caps_step(struct history_caps *caps)
{
    SCOPED_ARENA(arena);
    struct txn *txn;
    if ((!caps->counting && clock_ms() < caps->due_ms) ||
        store_begin_read(caps->context->store, &txn, NULL) < 0)
        return false;
    if (!caps->counting && caps->position != store_header(txn)->position)
        begin_count(caps, txn);
    struct op_discard discard = {0};
    struct held_part part;
    for (size_t rows = ROWS_A_STEP; caps->counting && discard.items_count < TRASH_ITEMS_AT_ONCE &&
                                    held_next(txn, &caps->mark, &rows, &part);)
        if (count_part(caps, txn, &part) &&
            (discard.items_count == 0 || discard.items[discard.items_count - 1] != part.item))
            *ARENA_PUSH(&arena, discard.items) = part.item;
    if (store_end(txn, NULL) < 0) {
        g_tree_remove_all(caps->tallies);
        caps->position = 0;
        return caps->counting = false;
    }
    if (discard.items_count > 0 &&
        committer_apply(caps->context->committer, &(struct op){.discard = &discard}, &arena, NULL,
                        NULL) == 0)
        log_info("%zu items of the trash have gone early, to keep to a cap on history",
                 discard.items_count);
    if (caps->counting && caps->mark.done && store_figures(caps))
        end_count(caps);
    return caps->counting;
}
