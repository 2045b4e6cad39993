/* The chunks that this mount writes: getting them from the master, and handing them back sealed. */
#pragma once

#include "common/env/caller.h"
#include "fuse/client/write/upload.h"

/* Of the master's chunk_size, or with room for `least` bytes if that is not 0. Its chain can
 * take an append of `first` bytes. */
int open_chunk_allocate(struct writer *writer, const struct caller *caller, uint32_t policy,
                        size_t least, size_t first, struct open_chunk **chunk);
void open_chunk_attach(struct writer *writer, struct open_chunk *chunk, struct stream *stream);
/* Places nothing more in it. It may be freed. */
void open_chunk_retire(struct writer *writer, struct open_chunk *chunk);
/* Retires every chunk that has this server in its chain. */
void open_chunks_leave_server(struct writer *writer, const char *address);
