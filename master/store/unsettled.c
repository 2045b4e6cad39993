#include "master/store/unsettled.h"

#include "master/store/transaction.h"

bool unsettled_exists(const struct store *store)
{
    return redo_is_unsettled(store->redo);
}

uint64_t unsettled_position(struct txn *txn)
{
    return txn->header.position + unsettled_exists(txn->store);
}

static struct txn *draft(struct store *store)
{
    struct txn *txn = transaction_begin_writer(store);
    redo_read_unsettled(store->redo, transaction_take_record, txn);
    return txn;
}

int unsettled_preview(struct store *store, struct txn **txn, struct error *error)
{
    *txn = draft(store);
    return transaction_read_header(*txn, error);
}

void unsettled_keep(struct store *store)
{
    if (!unsettled_exists(store))
        return;
    struct txn *txn = draft(store);
    redo_settle(store->redo);
    transaction_end_writer(txn, true);
}

void unsettled_drop(struct store *store)
{
    redo_settle(store->redo);
}
