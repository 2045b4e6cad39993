/* Committing noted buffers, and getting, renewing and returning tails. See tails.h. */
#pragma once

#include "fuse/client/write/tails.h"

/* Before operations get their request ids: waits for the checkpoint that is under way. */
int checkpoint_await(struct writer *writer, const struct caller *caller);
/* The same if the file has a tail, since a buffer that is closed meanwhile could not be noted. */
int file_await_tail(struct writer *writer, const struct caller *caller,
                    const struct write_file *file);

/* change_send, with a checkpoint ahead of the operations if one is due. They may then have -E_BUSY
 * as their result, and are to be sent again. */
int checkpoint_send(struct writer *writer, const struct caller *caller, struct change *change,
                    const struct ticket *ticket, struct arena *arena);

/* None goes along with a batch of the write-behind queue, which must be free to wait for other
 * mounts. So before each batch, its sender advances until none is owed. */
bool checkpoint_is_owed(struct writer *writer);
int checkpoint_advance(struct writer *writer, const struct caller *caller);

void checkpoint_hurry(struct writer *writer); /* has one made soon; it does not block */
int checkpoint_return_all(struct writer *writer, const struct caller *caller);
