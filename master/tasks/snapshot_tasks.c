#include "master/tasks/snapshot_tasks.h"

#include <inttypes.h>

#include "common/base/log.h"

/* Each a few milliseconds of work. */
enum {
    RESTORE_ROWS = 192,
    PURGE_ROWS = 512,
    PURGE_ROWS_WHEN_FULL = 64, /* a commit may need a new page for each */
};

int snapshot_tasks_continue_restore(struct committer *committer, uint64_t directory,
                                    struct error *error)
{
    SCOPED_ARENA(arena);
    struct op_continue_restore step = {directory, RESTORE_ROWS, ""};
    struct result result;
    int code =
        committer_apply(committer, &(struct op){.continue_restore = &step}, &arena, &result, error);
    /* Only an error from the operation itself comes with a message. */
    if (code == 0 || code == -ENOSPC || !result.message)
        return code;
    log_error("the restore of directory %" PRIu64 " has failed: %s", directory, result.message);
    step.give_up = result.message;
    return committer_apply(committer, &(struct op){.continue_restore = &step}, &arena, NULL, error);
}

bool snapshot_tasks_step(const struct task_context *context)
{
    SCOPED_ARENA(arena);
    uint64_t *restores = NULL;
    size_t restores_count = 0;
    struct txn *txn;
    if (store_begin_read(context->store, &txn, NULL) < 0)
        return false;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_RESTORES, NULL, 0); scan_next(&scan);) {
        struct restore_row row;
        scan_row(&scan, &arena, &row);
        if (!row.progress.done)
            *ARENA_PUSH(&arena, restores) = key_number(&scan.key, 0);
    }
    bool purge = store_count(txn, TABLE_DEAD_SNAPSHOTS) > 0;
    store_end(txn, NULL);

    bool more = false;
    for (size_t i = 0; i < restores_count; i++)
        more |= snapshot_tasks_continue_restore(context->committer, restores[i], NULL) == 0;
    bool full = journal_check_writable(context->journal, NULL) == -ENOSPC;
    const struct op op = {
        .purge_snapshots = &(struct op_purge_snapshots){full ? PURGE_ROWS_WHEN_FULL : PURGE_ROWS}};
    more |= purge && committer_apply(context->committer, &op, &arena, NULL, NULL) == 0;
    return more;
}
