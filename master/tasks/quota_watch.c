#include "master/tasks/quota_watch.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/usage/accounts.h"

enum {
    NAMES_A_STEP = 512,
    INHERITED_A_STEP = 64,
    ACCOUNTS_A_STEP = 512,
    LOOK_MS = 2000,
};

struct quota_watch {
    const struct task_context *context;
    /* Quotas of format 1 are older than this term, so one pass finds them all. */
    uint64_t inherited_from;

    uint64_t account;   /* where the look at soft limits goes on; 0 between two */
    uint64_t looked_at; /* the log position */
    uint64_t due_ms;
    GHashTable *warned; /* accounts that were past one at the last look */
};

struct quota_watch *quota_watch_new(const struct task_context *context)
{
    struct quota_watch *watch = g_new0(struct quota_watch, 1);
    watch->context = context;
    watch->warned = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    return watch;
}

void quota_watch_free(struct quota_watch *watch)
{
    g_hash_table_destroy(watch->warned);
    g_free(watch);
}

/* Returns where to go on from. */
static uint64_t find_inherited(struct txn *txn, uint64_t from, struct arena *arena,
                               struct op_recount *op)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_QUOTAS, KEY(from), 0); scan_next(&scan);) {
        struct quota_row quota;
        scan_row(&scan, NULL, &quota);
        if (op->inherited_count == INHERITED_A_STEP)
            return key_number(&scan.key, 0);
        if (!quota.once && (quota.bytes != 0 || quota.files != 0))
            *ARENA_PUSH(arena, op->inherited) = key_number(&scan.key, 0);
    }
    return UINT64_MAX;
}

static void look_at(struct quota_watch *watch, struct txn *txn, uint64_t account)
{
    SCOPED_ARENA(arena);
    const struct standing standing = accounts_standing(txn, account);
    if (!accounts_past_soft_limit(&standing))
        g_hash_table_remove(watch->warned, &account);
    else if (g_hash_table_add(watch->warned, g_memdup2(&account, sizeof account)))
        log_warning("%s is past a soft limit, with %" PRIu64 " bytes in %" PRIu64 " files",
                    accounts_name(txn, account, &arena), standing.bytes, standing.files);
}

static void look_at_soft_limits(struct quota_watch *watch, struct txn *txn)
{
    if (watch->account == 0) {
        if (clock_ms() < watch->due_ms || store_header(txn)->position == watch->looked_at)
            return;
        watch->looked_at = store_header(txn)->position;
    }
    for (size_t i = 0; i < ACCOUNTS_A_STEP; i++) {
        if ((watch->account = accounts_next(txn, watch->account + 1)) == 0)
            break;
        look_at(watch, txn, watch->account);
    }
    watch->due_ms = clock_ms() + LOOK_MS;
}

bool quota_watch_step(struct quota_watch *watch)
{
    SCOPED_ARENA(arena);
    struct op_recount op = {.names = NAMES_A_STEP};
    struct txn *txn;
    if (store_begin_read(watch->context->store, &txn, NULL) < 0)
        return false;
    uint64_t next = find_inherited(txn, watch->inherited_from, &arena, &op);
    bool due = op.inherited_count > 0 || store_count(txn, TABLE_RECOUNTS) > 0;
    look_at_soft_limits(watch, txn);
    if (store_end(txn, NULL) < 0 ||
        (due && committer_apply(watch->context->committer, &(struct op){.recount = &op}, &arena,
                                NULL, NULL) < 0))
        return false;
    watch->inherited_from = next;
    return due;
}
