#include "master/state/schedules.h"

#include <string.h>

#include "common/wire/names.h"
#include "master/state/snapshots.h"

enum {
    EVERY_MS_LEAST = 1000,
    KEEP_MAX = 1000,
    SCHEDULE_NAME_MAX = 64,
};

/* That of the default schedule is as in format 1. */
static const struct key *key_of(struct key *key, uint64_t directory, const char *name)
{
    key_set(key, &directory, 1);
    return name && name[0] != '\0' ? key_add_name(key, name) : key;
}

const char *schedules_name_in(const struct key *key)
{
    return key->length > KEY(key_number(key, 0))->length ? key_name(key, 1) : "";
}

const char *schedules_shown_name(const char *name)
{
    return name && name[0] != '\0' ? name : SCHEDULE_DEFAULT;
}

const char *schedules_stored_name(const char *shown)
{
    return shown && strcmp(shown, SCHEDULE_DEFAULT) != 0 ? shown : "";
}

bool schedules_get(struct txn *txn, uint64_t directory, const char *name, struct schedule_row *row)
{
    return store_get(txn, TABLE_SCHEDULES, key_of(&(struct key){0}, directory, name), NULL, row);
}

void schedules_put(struct txn *txn, uint64_t directory, const char *name,
                   const struct schedule_row *row)
{
    const struct key *key = key_of(&(struct key){0}, directory, name);
    if (row->every_ms != 0 || row->protect)
        store_put(txn, TABLE_SCHEDULES, key, row);
    else
        store_delete(txn, TABLE_SCHEDULES, key);
}

void schedules_list(struct txn *txn, uint64_t directory, struct arena *arena,
                    struct snapshot_list *list)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SCHEDULES, KEY(directory), 1); scan_next(&scan);) {
        struct schedule_row row;
        scan_row(&scan, NULL, &row);
        const char *name = schedules_shown_name(schedules_name_in(&scan.key));
        *ARENA_PUSH(arena, list->schedules) =
            (struct schedule_info){arena_text(arena, name), row.every_ms, row.keep, row.protect};
    }
}

void schedules_drop(struct txn *txn, uint64_t directory)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SCHEDULES, KEY(directory), 1); scan_next(&scan);)
        store_delete(txn, TABLE_SCHEDULES, &scan.key);
}

bool schedules_protect(struct txn *txn, const struct snapshot_row *snapshot)
{
    struct schedule_row row;
    return snapshot->scheduled &&
           schedules_get(txn, snapshot->directory, snapshot->schedule, &row) && row.protect;
}

/* Finds the schedule, or zeroes `row`. */
static int look_up(struct apply *apply, uint64_t ino, const char *name, struct schedule_row *row)
{
    static const char allowed[] = G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "-_";
    struct inode_row directory;
    int code = snapshots_get_directory(apply, ino, &directory);
    if (code < 0)
        return code;
    if (name && (strlen(name) > SCHEDULE_NAME_MAX || name[strspn(name, allowed)] != '\0'))
        return error_set(apply->error, -EINVAL,
                         "a schedule's name has up to %d letters, digits, - and _",
                         SCHEDULE_NAME_MAX);
    schedules_get(apply->txn, ino, name, row);
    return 0;
}

static bool exists(const struct schedule_row *row)
{
    return row->every_ms != 0 || row->protect;
}

static bool runs_protected(const struct schedule_row *row)
{
    return row->every_ms != 0 && row->protect;
}

/* The two kinds are counted apart, so that an owner cannot use up an administrator's. */
static int check_room(struct apply *apply, uint64_t ino, bool protect)
{
    struct snapshot_list list = {0};
    size_t count = 0;
    schedules_list(apply->txn, ino, apply->arena, &list);
    for (size_t i = 0; i < list.schedules_count; i++)
        count += !protect || list.schedules[i].protect;
    return count < SCHEDULES_MAX ? 0
                                 : error_set(apply->error, -ENOSPC,
                                             "a directory has at most %d schedules", SCHEDULES_MAX);
}

/* `first` says which schedule, and what to call a snapshot that it must take at once. */
static int replace(struct apply *apply, const struct op_take_snapshot *first,
                   const struct schedule_row *old, const struct schedule_row *row)
{
    int code = exists(row) && !exists(old) ? check_room(apply, first->ino, row->protect) : 0;
    if (code < 0)
        return code;
    schedules_put(apply->txn, first->ino, first->schedule, row);
    return runs_protected(row) && !runs_protected(old) ? apply_take_snapshot(apply, first) : 0;
}

int apply_schedule_snapshots(struct apply *apply, const struct op_schedule_snapshots *op)
{
    struct schedule_row old = {0};
    int code = look_up(apply, op->ino, op->name, &old);
    if (code < 0)
        return code;
    if (old.protect && !op->privileged)
        return error_set(apply->error, -EPERM,
                         "the schedule %s is protected: only an administrator may change it",
                         schedules_shown_name(op->name));
    if (op->every_ms != 0 &&
        (op->every_ms < EVERY_MS_LEAST || op->keep == 0 || op->keep > KEEP_MAX))
        return error_set(apply->error, -EINVAL,
                         "a schedule takes at most one snapshot a second, and keeps 1 to %d",
                         KEEP_MAX);
    const struct schedule_row row = {op->every_ms, op->every_ms != 0 ? op->keep : 0, old.last,
                                     old.protect || (op->protect && op->every_ms != 0)};
    const struct op_take_snapshot first = {op->ino, op->first, .scheduled = true,
                                           .schedule = op->name};
    return replace(apply, &first, &old, &row);
}

int apply_protect(struct apply *apply, const struct op_protect *op)
{
    if (!op->schedule)
        return snapshots_protect(apply, op->ino, op->name, !op->off);
    struct schedule_row old = {0};
    int code = look_up(apply, op->ino, op->name, &old);
    if (code < 0)
        return code;
    if (!exists(&old))
        return error_set(apply->error, -ENOENT, "there is no schedule %s",
                         schedules_shown_name(op->name));
    struct schedule_row row = old;
    row.protect = !op->off;
    const struct op_take_snapshot first = {op->ino, op->first, .scheduled = true,
                                           .schedule = op->name};
    return replace(apply, &first, &old, &row);
}
