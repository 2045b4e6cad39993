/* A delegation's copy in the ledger. A successor returns it to the master, whatever its state was.
 */
#pragma once

#include "fuse/client/locks/internal.h"

/* After every change of the delegation's state or list. */
void mirror_update(struct locks *locks, struct lock_file *file);
/* Fills in the delegation's list. */
void mirror_inherit(struct locks *locks, struct lock_file *file, struct delegation_record *record);
