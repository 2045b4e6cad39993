/* Building a sealed chunk beside the copy that it replaces, if there is one. One thread at a time.
 */
#pragma once

#include "chunkd/store/chunk_store.h"

struct chunk_draft;

/* For the job's chunk, on its tier. Only what frees room in the end, such as compacting or mending,
 * should use the reserve. */
int chunk_draft_begin(struct chunk_store *store, const struct job *job, uint32_t slices,
                      bool with_reserve, struct chunk_draft **draft, struct error *error);

/* One that is to replace this very copy, on another disk. Installing it fails with -EAGAIN if the
 * copy has changed or gone. */
int chunk_draft_begin_move(struct chunk_store *store, const struct stored_chunk *copy,
                           uint32_t slices, struct disk *disk, struct chunk_draft **draft,
                           struct error *error);

/* For one that turns out to need fewer slices than it was begun with. */
void chunk_draft_shorten(struct chunk_draft *draft, uint32_t slices);

/* The next bytes of the payload, cut anywhere. */
int chunk_draft_write(struct chunk_draft *draft, const uint8_t *payload, size_t length,
                      struct error *error);

/* Between whole slices: one whose bytes are lost. It gets a wrong checksum, and the copy is
 * recorded as damaged. */
int chunk_draft_write_gap(struct chunk_draft *draft, struct error *error);

/* Pads the last slice, and durably makes the draft the chunk. -EILSEQ, and nothing is replaced, if
 * `sha256` is not empty and the payload does not come to it. */
int chunk_draft_install(struct chunk_draft *draft, struct bytes sha256, struct error *error);

void chunk_draft_free(struct chunk_draft *draft); /* removes one that was not installed */
