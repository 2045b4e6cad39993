/* What a command can ask of the mount that a file is in. */
#pragma once

#include <stdint.h>
#include <sys/ioctl.h>

/* On a file open for writing: reserve it for so many milliseconds, or release it with 0. */
#define CONTROL_RESERVE _IOW('g', 0x41, uint64_t)

/* On any open file or directory: counts since mounting. */
struct control_counters {
    uint64_t session;
    uint64_t master_requests; /* polls aside */
    uint64_t chunk_reads;
    uint64_t chunk_appends;
    uint64_t cached_inodes;
    uint64_t cached_bytes; /* of metadata */
};
#define CONTROL_COUNTERS _IOR('g', 0x42, struct control_counters)

/* On any open file or directory: waits until all that the mount has buffered or queued is stored,
 * and fails if a change was lost since the last such call. */
#define CONTROL_SYNC _IO('g', 0x43)

/* On any open file or directory, for root and for whoever has mounted: the credentials file. */
struct control_path {
    char text[4096];
};
#define CONTROL_CREDENTIALS _IOR('g', 0x44, struct control_path)

/* On an open file or directory: one piece of a request for the master about that inode, and of its
 * reply. The request is a route's path, a newline and JSON, and the reply is JSON. The caller sends
 * pieces, the last without `more`, and then empty ones for as long as `more` comes back. */
struct control_relay {
    uint64_t ticket; /* 0 at first; then as it came back */
    uint32_t length;
    uint16_t more;
    uint16_t failed; /* the reply is a `failure` */
    char data[16000];
};
#define CONTROL_RELAY _IOWR('g', 0x45, struct control_relay)

/* On any open file or directory: the option cache_size, or 0 without a disk cache. */
#define CONTROL_CACHE_SIZE _IOR('g', 0x50, uint64_t)

/* On a file open for reading: puts its bytes from this offset on into the disk cache. */
#define CONTROL_WARM _IOW('g', 0x51, uint64_t)
#define CONTROL_WARM_BYTES (UINT64_C(2) << 20)

/* An xattr of any inode: its number in the cluster, as a uint64_t. On a mounted snapshot st_ino is
 * that of the live file, so a command must never name st_ino to the master. */
#define CONTROL_INODE_XATTR "system.gfsfs.inode"

/* The umount helper reads a control_backlog as an xattr of any inode. An ioctl would need an open,
 * and so a permission check that waits for the master. For `system.` names the kernel makes none.
 * The first name is answered at once, and the second waits for up to the mount's `timeout`. */
#define CONTROL_BACKLOG_XATTR "system.gfsfs.backlog"
#define CONTROL_STORE_XATTR "system.gfsfs.store"

struct control_backlog {
    uint64_t stored; /* 1 if nothing is left of what was there when the question came */
    uint64_t changes, bytes;
    uint64_t losses; /* that no fsync has reported */
    uint64_t timeout_ms;
    uint64_t ended; /* 1 if the mount is gone everywhere, so that the daemon will exit */
    /* For root and for whoever has mounted: the sun_path of an abstract SOCK_SEQPACKET socket, by
     * which the daemon can be asked once more after the unmount. Send a uint64_t, the milliseconds
     * to wait, and receive a control_backlog. */
    char socket[108];
};
