/* Files that are written once and later removed, on mounts of the observer, with a model that knows
 * what the loss of a single master's disk may undo. */
#pragma once

#include <stdint.h>

void ledger_start(void);
/* The master's disk is being lost. What has returned within so long before may be undone. */
void ledger_note_loss(uint64_t window);
/* Stops the work, and has its mounts and a new one read everything. Then it removes the files. */
void ledger_finish(void);
