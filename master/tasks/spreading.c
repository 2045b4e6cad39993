#include "master/tasks/spreading.h"

#include "common/env/clock.h"

enum {
    NAMES_A_STEP = 256,
    /* Many appends share one sweep. Only speed depends on it. */
    REST_MS = 5000
};

static bool has_rows(struct store *store, enum table table)
{
    struct txn *txn;
    if (store_begin_read(store, &txn, NULL) < 0)
        return false;
    bool any = store_count(txn, table) > 0;
    store_end(txn, NULL);
    return any;
}

/* One step of the sweep over TABLE_SPREADS or TABLE_CARRIES. */
static int advance(struct committer *committer, enum table table, uint64_t *ino,
                   struct error *error)
{
    SCOPED_ARENA(arena);
    struct result result;
    const struct op op =
        table == TABLE_SPREADS
            ? (struct op){.spread_growth = &(struct op_spread_growth){*ino, NAMES_A_STEP}}
            : (struct op){.book_carry = &(struct op_book_carry){*ino}};
    int code = committer_apply(committer, &op, &arena, &result, error);
    *ino = code == 0 ? result.number : 0;
    return code;
}

bool spreading_step(struct spreading *spreading, const struct task_context *context)
{
    if (clock_ms() < spreading->due_ms)
        return false;
    bool begin = spreading->file == 0 && spreading->directory == 0;
    if (begin ? has_rows(context->store, TABLE_SPREADS) : spreading->file != 0)
        advance(context->committer, TABLE_SPREADS, &spreading->file, NULL);
    if (begin ? has_rows(context->store, TABLE_CARRIES) : spreading->directory != 0)
        advance(context->committer, TABLE_CARRIES, &spreading->directory, NULL);
    bool more = spreading->file != 0 || spreading->directory != 0;
    if (!more)
        spreading->due_ms = clock_ms() + REST_MS;
    return more;
}

static int sweep(struct store *store, struct committer *committer, enum table table,
                 struct error *error)
{
    int code = 0;
    uint64_t ino = 0;
    for (bool more = has_rows(store, table); more; more = ino != 0)
        code = advance(committer, table, &ino, error);
    return code;
}

/* The first sweep may only finish passes that began before the latest growth. */
int spreading_finish(struct store *store, struct committer *committer, struct error *error)
{
    int code = sweep(store, committer, TABLE_SPREADS, error);
    return code < 0 ? code : sweep(store, committer, TABLE_SPREADS, error);
}

int spreading_book_carries(struct store *store, struct committer *committer, struct error *error)
{
    return sweep(store, committer, TABLE_CARRIES, error);
}
