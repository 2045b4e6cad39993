/* Sharing out `max_leases`. Below it, a session has as many leases as it likes. Past it:
 *
 * 1. Each has the same share, and what the small ones do not use goes to the large ones.
 * 2. Those near or over their share are asked to spare their oldest leases. Nobody waits for that,
 *    and a mount may keep those of files that it has open.
 * 3. Those that do not comply soon get no more. A session within its share is never refused.
 * 4. Only a lease keeps the kernel's pages of an open file fresh, so those go far past the limit.
 *
 * The mutex of struct sessions guards all this. */
#pragma once

#include "master/leases/lease_table.h"

/* `alone`: only this inode was asked about, as it is for a file that is open. */
bool budgets_allow(struct sessions *sessions, const struct session *session, bool alone);
/* After grants. */
void budgets_relieve(struct sessions *sessions);
