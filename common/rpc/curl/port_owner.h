/* Which user is at the other end of a TCP connection on loopback. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

struct port_end {
    const char *host; /* numeric */
    int port;
};

/* False if the kernel does not tell, or no process could read what `ours` sends to `theirs`. */
bool port_owner_find(struct port_end ours, struct port_end theirs, uid_t *uid);
