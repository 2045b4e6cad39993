/* What chattr's flags i and a forbid, to every session and to the master's own restores.
 *
 *                ATTR_IMMUTABLE    ATTR_APPEND
 *   a file       nothing changes   it may be appended to, and touched
 *   a directory  nothing changes   it may gain names, and be touched
 *
 * Neither may gain, lose or change a name of its own. Only a mirror passes over them, in its
 * destination. The functions give -EPERM. */
#pragma once

#include "master/state/apply.h"

/* For a change that both flags forbid. */
int protection_check(struct apply *apply, const struct attr *inode);
/* For an append to a file, or a new name in a directory. */
int protection_check_addition(struct apply *apply, const struct attr *inode);

/* Also checks new flags, and has mounts commit what those would forbid. */
int protection_admit_setattr(struct apply *apply, const struct attr *inode,
                             const struct op_setattr *op);
