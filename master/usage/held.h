/* A walk over the bytes that only the trash and snapshots have, file by file. As `du` does, it
 * counts bytes that several files share for each of them. It may go on in a later transaction. A
 * file may come in several parts. */
#pragma once

#include "master/store/store.h"

struct held_part {
    uint64_t directory; /* above its old name; locate_layer and locate_item say which */
    uint32_t uid, gid;
    uint64_t bytes;
    uint64_t item; /* of the trash, if discarding that would free them; else snapshots have them */
};

/* Starts from a zeroed mark, with the oldest of the trash. False once `rows` have been read, or at
 * the end, which sets the mark's `done`. */
bool held_next(struct txn *txn, struct held_mark *mark, size_t *rows, struct held_part *part);
