/* The leader's thread for the background work of snapshots and the trash. */
#pragma once

#include "master/master.h"

struct caretaker *caretaker_new(struct master *master);
void caretaker_start(struct caretaker *caretaker);
void caretaker_join(struct caretaker *caretaker); /* after sessions_stop */
void caretaker_free(struct caretaker *caretaker);

/* As trash_expiry_promises_room. */
bool caretaker_promises_room(struct caretaker *caretaker);
