/* A mount whose token maps users. The kernel judges a caller by its local uid, so the mount judges
 * it again as the user that it acts as. With all users mapped, the kernel is told not to judge.
 *
 * For any other mount these return 0 at once. */
#pragma once

#include "fuse/mount/daemon.h"

/* Takes the token's limits from the client, once that has its session. */
void mapping_start(struct daemon *daemon);
bool mapping_replaces_kernel(const struct daemon *daemon);

/* What the caller is limited to. It has MAP_ALL if the caller itself is mapped. */
const struct warrant *mapping_of_call(const struct call *call);

/* -EACCES unless the caller has the `wanted` bits of rwx. */
int mapping_check(struct call *call, uint64_t ino, uint32_t wanted);
int mapping_check_owner(struct call *call, uint64_t ino); /* -EPERM */
int mapping_check_open(struct call *call, uint64_t ino, int flags);

/* As permissions_judge. */
int mapping_judge(struct call *call, const struct op *op);
