/* Holds one instant of the store against all its invariants. */
#pragma once

#include "master/store/store.h"

/* Reads every row, in a few seconds for a million files and in constant memory. It holds up no
 * request. `report` points into `arena`. */
void check_metadata(struct txn *txn, struct arena *arena, struct metadata_report *report);
