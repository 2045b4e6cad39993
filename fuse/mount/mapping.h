/* A mount whose token maps users. The kernel judges a caller by its local uid, so the mount judges
 * it again as the user that it acts as. With all users mapped, the kernel is told not to judge.
 *
 * And a mount in a user namespace. The kernel lets nobody write to an inode whose owner or group is
 * unmapped there, so it is shown a stand-in: nobody, or else whoever has mounted. That gives the
 * stand-in and the namespace's root rights that they lack outside. So on such inodes the mount
 * judges those two again, as the users that they are outside.
 *
 * For any other mount the checks return 0 at once. */
#pragma once

#include "fuse/mount/daemon.h"

/* Takes the token's limits from the client, once that has its session, and the namespace's ids. */
void mapping_start(struct daemon *daemon);
bool mapping_replaces_kernel(const struct daemon *daemon);

void mapping_begin(struct call *call);
/* Turns the owner and group into what the kernel is told. */
void mapping_show_owner(const struct daemon *daemon, struct attr *attr);

/* What the token limits the caller to. It has MAP_ALL if the caller itself is mapped. */
const struct warrant *mapping_of_call(const struct call *call);

/* -EACCES unless the caller has the `wanted` bits of rwx. */
int mapping_check(struct call *call, uint64_t ino, uint32_t wanted);
int mapping_check_owner(struct call *call, uint64_t ino); /* -EPERM */
int mapping_check_open(struct call *call, uint64_t ino, int flags);

/* As permissions_judge. */
int mapping_judge(struct call *call, const struct op *op);
