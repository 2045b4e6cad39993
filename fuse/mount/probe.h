/* The calls by which umount(8) looks at a mount point before it runs any helper.
 *
 * Given an absolute path by root, it calls stat and then statfs. If both succeed, it takes the type
 * to be plain "fuse", and calls umount(2) without looking for our helper. If either fails, it reads
 * the type from the mount table. So its statfs must fail or store the backlog, and neither call may
 * wait for a master that is away.
 *
 * That holds for every caller who may be umount(8): one who is root or has mounted, and whom /proc
 * does not show to be another program. All others are served as usual. */
#pragma once

#include "fuse/mount/daemon.h"

/* It must not move: the call's `caller` points to it. */
struct probe {
    struct call *call;
    struct caller usual;
    bool at_root;
    bool gave_up;
};

/* From now on the call also stops waiting, with `gave_up`, if it may be from umount(8) and the
 * mount's leases have run out. One about the root that is known to be from it stops sooner. */
void probe_begin(struct probe *probe, struct call *call, fuse_ino_t nodeid);

/* Takes the outcome of a getattr, and returns the one to reply with. If the probe gave up on the
 * root, that is its last known attributes, which the kernel may not cache. */
int probe_end_getattr(const struct probe *probe, int code, struct client_stat *stat);

/* Call before serving a statfs. An error is the reply. */
int probe_before_statfs(const struct probe *probe);
