/* Quotas as users see them. store/usage.h keeps the totals and enforces the limits. */
#pragma once

#include "master/store/store.h"

/* Narrows what `df` shows to the tightest quotas on or above the directory. */
void quotas_narrow_space(struct txn *txn, uint64_t directory, struct space *space);
