/* Uploads one file: into a draft, which is read back and only then published. */
#pragma once

#include "fuse/cli/transfer/crew.h"

struct sending {
    int fd;
    bool stream; /* it is read to its end, and its mode and times say nothing */
    bool append;
};

/* Each takes the name from `item`, with `status` for the local file and `attr` for what has the
 * name now. The caller has checked permissions. */
int send_file(struct item *item, const struct sending *sending, struct error *error);
int send_symlink(struct item *item, const char *target, struct error *error);
