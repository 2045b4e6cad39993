/* Reads one file from the chunkservers, and checks it. */
#pragma once

#include "fuse/cli/transfer/transfer.h"

enum receive_mode {
    RECEIVE_CHECK,  /* the bytes go nowhere */
    RECEIVE_STREAM, /* they are written in order, holes as zeros */
    RECEIVE_FILE,   /* they are written to an empty file, which keeps the holes */
};

struct reception {
    enum receive_mode mode;
    int fd;
    /* Out: */
    struct attr attr; /* when it began */
    struct file_digest digest;
    bool verified; /* against a digest that is stored with the file */
};

/* -E_DAMAGED if the bytes do not have the stored digest. -EAGAIN, with no message, if the file was
 * written to meanwhile. */
int receive_file(struct transfer *transfer, uint64_t ino, struct reception *reception,
                 struct error *error);
