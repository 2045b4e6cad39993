#include "master/commit/trash_pressure.h"

#include "common/env/clock.h"

bool trash_pressure_promises_room(struct trash_pressure *pressure)
{
    if (!pressure->can_make_room)
        return false;
    if (clock_ms() < atomic_load(&pressure->settled_ms))
        return true;
    struct txn *txn;
    if (store_begin_read(pressure->store, &txn, NULL) < 0)
        return false;
    bool holds = store_count(txn, TABLE_TRASH) > 0;
    store_end(txn, NULL);
    if (holds)
        atomic_store(&pressure->refused, true);
    return holds;
}
