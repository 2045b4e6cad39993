/* The background work of the namespace: ending sessions that lapse and reservations that run out,
 * reaping orphans, and noticing that the store can be written again. */
#pragma once

#include "master/master.h"

struct housekeeper *housekeeper_start(struct master *master);
/* After sessions_stop. */
void housekeeper_join(struct housekeeper *housekeeper);
