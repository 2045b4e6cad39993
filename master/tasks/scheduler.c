#include "master/tasks/scheduler.h"

#include <inttypes.h>
#include <string.h>

#include "common/env/clock.h"
#include "master/leases/queues.h"
#include "master/state/schedules.h"
#include "master/state/snapshots.h"
#include "master/store/cluster_time.h"

enum {
    FLUSH_WAIT_MS = 2000
};

struct scheduler {
    const struct task_context *context;
    /* The schedules that had no snapshot too many at the last step, each with all that this depends
     * on. Their snapshots need not be listed again. */
    GHashTable *tidy;
};

/* One step. */
struct due {
    struct txn *txn;
    struct arena arena;
    struct op *ops;
    size_t ops_count;
};

struct scheduler *scheduler_new(const struct task_context *context)
{
    return g_memdup2(&(struct scheduler){context, g_hash_table_new(g_str_hash, g_str_equal)},
                     sizeof(struct scheduler));
}

void scheduler_free(struct scheduler *scheduler)
{
    g_hash_table_destroy(scheduler->tidy);
    g_free(scheduler);
}

const char *scheduler_name_for_now(struct arena *arena)
{
    struct timespec now = clock_wall();
    struct tm parts;
    char text[32];
    strftime(text, sizeof text, "%Y-%m-%dT%H%M%SZ", gmtime_r(&now.tv_sec, &parts));
    return arena_text(arena, text);
}

/* A clock that was set back comes by the same seconds again. */
const char *scheduler_choose_name(struct txn *txn, uint64_t directory, const char *schedule,
                                  struct arena *arena)
{
    const char *stem =
        arena_printf(arena, "%s-%s", schedules_shown_name(schedule), scheduler_name_for_now(arena));
    const char *name = stem;
    struct snapshot_row row;
    for (unsigned n = 2; snapshots_find(txn, directory, name, arena, &row, NULL) == 0; n++)
        name = arena_printf(arena, "%s-%u", stem, n);
    return name;
}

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

/* False if it has none beyond those that it keeps. */
static bool find_surplus(struct due *due, uint64_t directory, const char *name,
                         const struct schedule_row *schedule)
{
    SCOPED_ARENA(arena);
    struct snapshot_list list = {0};
    snapshots_list(due->txn, directory, &arena, &list);
    size_t seen = 0;
    for (size_t i = list.snapshots_count; i-- > 0;) {
        const struct snapshot_info *info = &list.snapshots[i];
        if (!info->scheduled || strcmp(info->schedule, schedules_shown_name(name)) != 0 ||
            ++seen <= schedule->keep || !has_had_its_time(due->txn, info->ino, schedule))
            continue;
        const struct op_delete_snapshot op = {directory, arena_text(&due->arena, info->name),
                                              .beyond = schedule->keep};
        ARENA_PUSH(&due->arena, due->ops)->delete_snapshot =
            arena_copy(&due->arena, &op, sizeof op);
    }
    return seen > schedule->keep;
}

/* One is due in each whole interval of the clock, so an hourly schedule does not drift. */
static void find_next(struct due *due, uint64_t directory, const char *name,
                      const struct schedule_row *schedule)
{
    uint64_t interval = clock_to_ms(clock_wall()) / schedule->every_ms;
    if (schedule->last.tv_sec != 0 && clock_to_ms(schedule->last) / schedule->every_ms == interval)
        return;
    const struct op_take_snapshot op = {
        directory, scheduler_choose_name(due->txn, directory, name, &due->arena), .scheduled = true,
        .schedule = arena_text(&due->arena, name)};
    ARENA_PUSH(&due->arena, due->ops)->take_snapshot = arena_copy(&due->arena, &op, sizeof op);
}

static void find_due(struct scheduler *scheduler, struct due *due)
{
    GHashTable *tidy = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    struct scan scan;
    for (scan_start(&scan, due->txn, TABLE_SCHEDULES, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct schedule_row row;
        struct inode_row shelf;
        scan_row(&scan, NULL, &row);
        if (row.every_ms == 0)
            continue;
        uint64_t directory = key_number(&scan.key, 0);
        const char *name = schedules_name_in(&scan.key);
        store_get(due->txn, TABLE_INODES, KEY(ino_of_shelf(directory)), &arena, &shelf);
        const char *state = arena_printf(&arena, "%" PRIu64 " %s %u %" PRIu64, directory, name,
                                         row.keep, shelf.attr.version);
        if (g_hash_table_contains(scheduler->tidy, state) ||
            !find_surplus(due, directory, name, &row))
            g_hash_table_add(tidy, g_strdup(state));
        find_next(due, directory, name, &row);
    }
    g_hash_table_destroy(scheduler->tidy);
    scheduler->tidy = tidy;
}

void scheduler_step(struct scheduler *scheduler)
{
    const struct task_context *context = scheduler->context;
    struct due due = {0};
    if (store_begin_read(context->store, &due.txn, NULL) < 0)
        return;
    find_due(scheduler, &due);
    if (store_end(due.txn, NULL) < 0)
        g_hash_table_remove_all(scheduler->tidy);

    /* A mount that does not answer is no reason to go without a snapshot. */
    uint64_t flushed_by_ms = clock_ms() + FLUSH_WAIT_MS;
    for (size_t i = 0; i < due.ops_count; i++)
        if (due.ops[i].take_snapshot)
            queues_try_flush(context->sessions, due.ops[i].take_snapshot->ino, flushed_by_ms);
    for (size_t i = 0; i < due.ops_count && sessions_rest(context->sessions, 0, false); i++)
        committer_apply(context->committer, &due.ops[i], &due.arena, NULL, NULL);
    arena_free(&due.arena);
}
