#include "master/tasks/snapshot_tasks.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/leases/queues.h"
#include "master/state/snapshots.h"
#include "master/store/cluster_time.h"
#include "master/store/history.h"

/* Each a few milliseconds of work. */
enum {
    RESTORE_ROWS = 192,
    PURGE_ROWS = 512,
    PURGE_ROWS_WHEN_FULL = 64, /* a commit may need a new page for each */
};

enum {
    FLUSH_WAIT_MS = 2000
};

const char *snapshot_tasks_name_for_now(const char *prefix, struct arena *arena)
{
    struct timespec now = clock_wall();
    struct tm parts;
    char text[32];
    strftime(text, sizeof text, "%Y-%m-%dT%H%M%SZ", gmtime_r(&now.tv_sec, &parts));
    return arena_printf(arena, "%s%s", prefix, text);
}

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

struct due {
    struct arena arena;
    struct op *ops;
    size_t ops_count;
    uint64_t *restores;
    size_t restores_count;
    bool takes;
};

/* A wall clock that jumps brings snapshots about early. They must not push older ones out, so each
 * stays for the time in which its schedule replaces it. A changed schedule goes by count alone. */
static bool has_had_its_time(struct txn *txn, uint64_t top, const struct schedule_row *schedule)
{
    SCOPED_ARENA(arena);
    struct snapshot_row row;
    if (!history_snapshot(txn, top, &arena, &row) || schedule->every_ms == 0)
        return false;
    if (row.every_ms == 0) {
        uint64_t created_ms = clock_to_ms(row.created);
        row.from_ms = created_ms - created_ms % schedule->every_ms;
    } else if (row.every_ms != schedule->every_ms) {
        return true;
    }
    return cluster_time_since(txn, row.from_ms) / schedule->every_ms >= schedule->keep;
}

static void find_surplus(struct txn *txn, uint64_t directory, const struct schedule_row *schedule,
                         struct due *due)
{
    SCOPED_ARENA(arena);
    struct inode_row shelf;
    struct snapshot_list list = {0};
    if (store_get(txn, TABLE_INODES, KEY(ino_of_shelf(directory)), &arena, &shelf) &&
        shelf.attr.size > schedule->keep)
        snapshots_list(txn, directory, &arena, &list);
    size_t seen = 0;
    for (size_t i = list.snapshots_count; i-- > 0;) {
        if (!list.snapshots[i].scheduled || ++seen <= schedule->keep ||
            !has_had_its_time(txn, list.snapshots[i].ino, schedule))
            continue;
        const struct op_delete_snapshot op = {directory,
                                              arena_text(&due->arena, list.snapshots[i].name)};
        ARENA_PUSH(&due->arena, due->ops)->delete_snapshot =
            arena_copy(&due->arena, &op, sizeof op);
    }
}

/* A clock that was set back comes by the same seconds again. */
static const char *choose_name(struct txn *txn, uint64_t directory, struct arena *arena)
{
    const char *stem = snapshot_tasks_name_for_now("auto-", arena), *name = stem;
    struct snapshot_row row;
    for (unsigned n = 2; snapshots_find(txn, directory, name, arena, &row, NULL) == 0; n++)
        name = arena_printf(arena, "%s-%u", stem, n);
    return name;
}

/* One is due in each whole interval of the clock, so an hourly schedule does not drift. */
static void find_schedules(struct txn *txn, struct due *due)
{
    uint64_t now_ms = clock_to_ms(clock_wall());
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SCHEDULES, NULL, 0); scan_next(&scan);) {
        struct schedule_row row;
        scan_row(&scan, NULL, &row);
        uint64_t directory = key_number(&scan.key, 0);
        find_surplus(txn, directory, &row, due);
        if (row.every_ms == 0 ||
            (row.last.tv_sec != 0 && clock_to_ms(row.last) / row.every_ms == now_ms / row.every_ms))
            continue;
        const struct op_take_snapshot op = {directory, choose_name(txn, directory, &due->arena),
                                            .scheduled = true};
        ARENA_PUSH(&due->arena, due->ops)->take_snapshot = arena_copy(&due->arena, &op, sizeof op);
        due->takes = true;
    }
}

static void find_restores(struct txn *txn, struct due *due)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_RESTORES, NULL, 0); scan_next(&scan);) {
        struct restore_row row;
        scan_row(&scan, &due->arena, &row);
        if (!row.progress.done)
            *ARENA_PUSH(&due->arena, due->restores) = key_number(&scan.key, 0);
    }
}

bool snapshot_tasks_step(const struct task_context *context)
{
    struct due due = {0};
    struct txn *txn;
    if (store_begin_read(context->store, &txn, NULL) < 0)
        return false;
    find_schedules(txn, &due);
    find_restores(txn, &due);
    bool purge = store_count(txn, TABLE_DEAD_SNAPSHOTS) > 0;
    store_end(txn, NULL);

    /* A mount that does not answer is no reason to go without a snapshot. */
    if (due.takes)
        queues_flush(context->sessions, clock_ms() + FLUSH_WAIT_MS, NULL);
    for (size_t i = 0; i < due.ops_count && sessions_rest(context->sessions, 0, false); i++)
        committer_apply(context->committer, &due.ops[i], &due.arena, NULL, NULL);
    bool more = false;
    for (size_t i = 0; i < due.restores_count; i++)
        more |= snapshot_tasks_continue_restore(context->committer, due.restores[i], NULL) == 0;
    bool full = journal_check_writable(context->journal, NULL) == -ENOSPC;
    const struct op op = {
        .purge_snapshots = &(struct op_purge_snapshots){full ? PURGE_ROWS_WHEN_FULL : PURGE_ROWS}};
    more |= purge && committer_apply(context->committer, &op, &due.arena, NULL, NULL) == 0;
    arena_free(&due.arena);
    return more;
}
